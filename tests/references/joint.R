# Writes flights.joint.json. Run from the repository's root: Rscript tests/references/joint.R
# Hotelling tests from clubSandwich, on the last weighted least-squares step of a Poisson fit with a
# dummy for each route, where its CR2 is the one on Pearson residuals.
library(clubSandwich)
d <- subset(read.csv("plugins/data/flights.csv.gz"), day < 70 & jfk == 0)
d <- subset(d, ave(cancelled, route, FUN = sum) > 0)
d$part <- factor(d$afternoon + 2 * d$evening)
d$weather <- factor(d$precip + 2 * d$low_visibility)
fit <- glm(cancelled ~ route + part + weather + weekend + offset(log(flights)), poisson, d,
           control = glm.control(epsilon = 1e-14))
mu <- fitted(fit)
x <- model.matrix(fit) * sqrt(mu)
z <- x %*% coef(fit) + (d$cancelled - mu) / sqrt(mu)
step <- lm(z ~ 0 + x)
v <- vcovCR(step, d$route, type = "CR2")
test <- function(pattern) {
  result <- Wald_test(step, constrain_zero(pattern, reg_ex = TRUE), v, test = "HTZ")
  list(statistic = result$Fstat, df = result$df_denom, p_value = result$p_val)
}
weights <- matrix((colnames(x) == "part2") - (colnames(x) == "part1"), 1)
contrast <- linear_contrast(step, v, weights)
jsonlite::write_json(
  list(clubSandwich = format(packageVersion("clubSandwich")), part = test("part"), weather = test("weather"),
       contrast = list(estimate = contrast$Est, se = contrast$SE, df = contrast$df)),
  "tests/references/flights.joint.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
