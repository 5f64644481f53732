# Writes flights.families.json: exchangeable fits of other families than Poisson. R 4.2, geepack 1.3.9.
library(geepack)
d <- subset(read.csv("plugins/data/flights.csv.gz"), day < 40)
d <- transform(d[order(d$route, d$day), ], share = late60 / flights, minutes = 1 + late60)
exchangeable <- function(formula, family, ours = deparse(formula)) {
  fit <- geeglm(formula, family, d, id = factor(route), corstr = "exchangeable",
                control = geese.control(epsilon = 1e-12, maxit = 200))
  list(formula = ours, coef = unname(coef(fit)), se = sqrt(diag(fit$geese$vbeta)), alpha = unname(fit$geese$alpha))
}
fits <- list(
  binomial = exchangeable(I(cancelled > 0) ~ jfk + precip, binomial),
  gaussian = exchangeable(share ~ jfk + precip, gaussian),
  gamma = exchangeable(minutes ~ jfk + precip, Gamma(log))
)
jsonlite::write_json(fits, "tests/references/flights.families.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
