# Writes time_effects.json: clubSandwich on synthetic panels, with a dummy for each subject and each time.
# Run from the repository's root: Rscript tests/references/time_effects.R
suppressMessages(library(clubSandwich))
set.seed(1)
d <- expand.grid(time = 1:40, subject = 1:7)
d$x <- round(rnorm(280) * d$subject / 3, 2)
d$w <- as.numeric(d$time > 5 * d$subject)
d$m <- round(d$x + d$time / 10 + rnorm(280), 2)
d$y <- rpois(280, exp(1 + 0.2 * d$x + d$subject / 3 + sin(d$time)))
d$kept <- runif(280) > 0.25
results <- function(x, z, subject) {
  step <- lm(z ~ 0 + x)
  v <- vcovCR(step, subject, type = "CR2")
  test <- coef_test(step, v, coefs = c("xx", "xw"))
  joint <- Wald_test(step, constrain_zero(c("xx", "xw")), v, test = "HTZ")
  list(estimate = test$beta, se = test$SE, df = test$df_Satt, joint_df = joint$df_denom)
}
linear <- function(d, period) results(model.matrix(~ x + w + factor(subject) + factor(time %/% period), d), d$m, d$subject)
counts <- function(d) {
  fit <- glm(y ~ x + w + factor(subject) + factor(time), poisson, d, control = glm.control(epsilon = 1e-14))
  mu <- fitted(fit)
  x <- model.matrix(fit) * sqrt(mu)
  results(x, x %*% coef(fit) + (d$y - mu) / sqrt(mu), d$subject)
}
jsonlite::write_json(
  list(clubSandwich = format(packageVersion("clubSandwich")), data = as.list(d), balanced = linear(d, 1),
       periods = linear(d, 4), unbalanced = linear(d[d$kept, ], 1), counts = counts(d[d$kept, ])),
  "tests/references/time_effects.json", auto_unbox = TRUE, digits = NA)
