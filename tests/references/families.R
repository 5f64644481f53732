# Writes flights.families.json and flights.weighted.json: fits of other families than Poisson. R 4.2, geepack 1.3.9.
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
# With weights and trials, on each route's first rows. AR(1) goes by row order.
d <- transform(d[ave(d$day, d$route, FUN = seq_along) <= 25, ], w = 1 + flights %% 3)
weighted <- function(formula, family, corstr, trials = 1) {
  d$size <- d$w * trials
  fit <- geeglm(formula, family, d, weights = size, id = factor(route), corstr = corstr,
                control = geese.control(epsilon = 1e-12, maxit = 200))
  list(coef = unname(coef(fit)), se = sqrt(diag(fit$geese$vbeta)), alpha = unname(fit$geese$alpha))
}
write <- function(value, name) jsonlite::write_json(value, name, digits = 12, auto_unbox = TRUE, pretty = TRUE)
write(sapply(c("exchangeable", "ar1"), simplify = FALSE, function(corstr) list(
  binomial = weighted(share ~ jfk + weekend, binomial, corstr, d$flights),
  gamma = weighted(minutes ~ jfk + weekend, Gamma(log), corstr)
)), "tests/references/flights.weighted.json")
write(fits, "tests/references/flights.families.json")
