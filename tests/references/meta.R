# Writes meta.json: metafor's meta-analyses of synthetic slopes. Run from the repository's root:
# Rscript tests/references/meta.R
suppressMessages(library(metafor))
set.seed(1)
exact <- list(threshold = 1e-12, maxiter = 1000, tol = 1e-12)
case <- function(k, tau, moderated) {
  v <- round(runif(k, 0.01, 0.2), 4)
  z <- if (moderated) round(rnorm(k), 2) else rep(0, k)
  y <- round(0.3 + 0.2 * z + rnorm(k, 0, sqrt(v + tau^2)), 4)
  fit <- if (moderated) rma(y, v, mods = ~z, test = "knha", control = exact) else rma(y, v, test = "knha", control = exact)
  limits <- confint(fit, control = exact)$random["tau", ]
  list(y = y, v = v, z = if (moderated) z, mean = I(coef(fit)), se = I(fit$se), df = fit$ddf[1], tau = sqrt(fit$tau2),
       tau_limits = limits[2:3], i2 = fit$I2 / 100, q = fit$QE, p_value = fit$QEp, shrunk = blup(fit)$pred)
}
# With precise slopes, the uncertainty in tau is what Student's t allows for, so the ranges agree too.
y <- round(rnorm(9), 3)
range <- predict(rma(y, rep(1e-6, 9), test = "knha", control = exact))
precise <- list(y = y, range = c(range$pi.lb, range$pi.ub))

k <- 15
variances <- lapply(1:k, function(i) round(crossprod(matrix(rnorm(15, 0, 0.15), 5)) + diag(0.01, 3), 4))
slopes <- round(t(sapply(variances, function(v) 1:3 + t(chol(v + 0.3 * (diag(3) + 0.5))) %*% rnorm(3))), 4)
long <- data.frame(y = c(t(slopes)), column = factor(rep(1:3, k)), subject = rep(1:k, each = 3))
vector <- rma.mv(y, bldiag(variances), mods = ~ 0 + column, random = ~ column | subject, struct = "UN", data = long,
                 control = list(rel.tol = 1e-12, sing.tol = 1e-20))
# These agree so well that no tau makes their Q likely.
alike <- list(y = c(0.28, 0.3, 0.31, 0.33, 0.29, 0.3), v = c(0.02, 0.05, 0.1, 0.03, 0.2, 0.04))
fit <- rma(alike$y, alike$v, control = exact)
alike$tau_limits <- confint(fit, type = "PL", control = exact)$random["tau", 2:3]
jsonlite::write_json(
  list(metafor = format(packageVersion("metafor")),
       cases = list(case(8, 0.4, FALSE), case(20, 0.6, TRUE), case(12, 0, FALSE), case(3, 1, FALSE)), precise = precise,
       alike = alike,
       vector = list(slopes = slopes, variances = variances, mean = coef(vector), variance = unname(vcov(vector)),
                     between = unname(vector$G), q = vector$QE)),
  "tests/references/meta.json", auto_unbox = TRUE, digits = NA, null = "null")
