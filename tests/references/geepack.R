# Writes flights.geepack.json. Run from the repository's root: Rscript tests/references/geepack.R
library(geepack)
d <- subset(read.csv("plugins/data/flights.csv.gz"), day < 45)
fits <- lapply(c(exchangeable = "exchangeable", ar1 = "ar1"), function(structure) {
  fit <- geeglm(late60 ~ miles_1000 + evening + precip + offset(log(flights)), poisson, d,
                id = factor(route), corstr = structure, control = geese.control(epsilon = 1e-10, maxit = 100))
  list(coef = unname(coef(fit)), se_robust = sqrt(diag(fit$geese$vbeta)),
       se_model = sqrt(diag(fit$geese$vbeta.naiv)), alpha = unname(fit$geese$alpha))
})
jsonlite::write_json(c(list(geepack = format(packageVersion("geepack"))), fits),
                     "tests/references/flights.geepack.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
