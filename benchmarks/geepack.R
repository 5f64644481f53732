# Usage: Rscript geepack.R DATA.csv. Prints the seconds, the coefficient of x and its robust standard error.
library(geepack)
d <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(
  fit <- geeglm(y ~ x + factor(subject) + offset(log(exposure)), poisson, d, id = subject)
)[["elapsed"]]
cat(format(c(seconds, coef(fit)[["x"]], sqrt(fit$geese$vbeta[2, 2])), digits = 15))
