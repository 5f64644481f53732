# Writes terms.json: a synthetic table, and model.matrix of everyday terms on it. R 4.2.
library(splines)
set.seed(1)
n <- 48
d <- data.frame(
  id = rep(1:4, each = 12),
  t = rep(0:11, 4) * 3 + 1,
  x = round(rnorm(n), 3),
  z = round(rnorm(n), 3),
  p = round(runif(n, 0.05, 0.95), 3),
  k = sample(rep(1:4, 12)),
  rain = round(pmax(rnorm(n), 0), 2),
  dose = sample(c(rep(2, 28), round(runif(20, 0, 5), 2))),
  gappy = sample(c(rep(NA, 8), round(rnorm(40), 2))),
  g = sample(rep(c("a", "b", "c"), 16)),
  h = sample(rep(c("u", "v"), 24)),
  smoker = sample(rep(c("yes", "no"), 24)),
  night = sample(rep(c(TRUE, FALSE), 24)),
  grade = ordered(sample(rep(c("low", "mid", "high"), 16)), c("low", "mid", "high")),
  date = as.Date("2024-01-01") + sample(200, n),
  switch = as.Date("2024-03-01") + rep(c(0, 14, 30, 45), each = 12)
)

terms <- c(
  # Term algebra
  "x", "x + z", "x * z", "x:z", "g", "g * x", "g:x", "g / x", "g * h", "g:h", "(x + z + p)^2", "x * z - x:z",
  "0 + g", "g + x - 1", "x + x %in% g", "(x + z) * h", "smoker", "night * x", "grade", "z + (x > 0)",
  # Arithmetic
  "I(x^2)", "I(-x^2)", "I(2^-x)", "I(x / 10 + z)", "I(1 / p)", "I(t %% 7)", "I(t %/% 7)", "I(2 * t %% 7)",
  "I(-t %% 7)", "I(x * 1e-2 + 1L)", "I(2^2^p)",
  # Functions
  "log(p)", "log(p, 2)", "log(p, base = 10) + x", "log(t + 1)", "log10(p)", "log2(p)", "log1p(rain)", "sqrt(p)",
  "exp(x)", "abs(x)", "sign(x)", "floor(x)", "ceiling(x)", "round(x)", "round(x, 1)", "trunc(x)", "qlogis(p)",
  "asin(sqrt(p))", "tanh(x)", "sin(2 * pi * t / 12) + cos(2 * pi * t / 12)", "pmax(x, 0)", "pmin(x, z, 0.5)",
  "x + pmax(x - 0.5, 0)", "0 + I(log(p, 2) + x)",
  # Summaries
  "0 + I(x - mean(x))", "I(x / sd(x) + z)", "I(x > median(x))", "I(x > quantile(x, 0.75))", "0 + scale(x)",
  "0 + scale(x, scale = FALSE)", "0 + scale(x, center = F, scale = 2)", "0 + I((x - min(x)) / (max(x) - min(x)))",
  "I(x / IQR(x) + z)",
  # Conditions
  "I(x > 0)", "I(x > 0 & z > 0)", "I(x > 0 | z > 0)", "I(x > 0 | z > 0 & p > 0.5)", "I(!(x > 0))", "I(!x > 0 & z > 0)",
  "I((x > 0) + (z > 0))", "I((x > 0) - (z > 0))", "I((x > 0) * z)", "I(x * !night)", "I(night & x > 0)",
  "I(night == T)", "I(night + (smoker == 'yes'))", "xor(x > 0, z > 0)", "I(exp(x > 0) + z)", "I(k == 2 | k == 4)",
  "I(k %in% c(1, 3))", "I(k %in% 2:3)", "I(!k %in% 1:2 & x > 0)", "I(g %in% c('a', 'c'))", "I(g == 'b')",
  "I(g != 'b' & h == 'u')", "I(id < 3)", "I(id == 2)", "I(grade >= 'mid')", "I(grade < 'high')", "I(k == '2')",
  "ifelse(x > 0, x, 0)", "ifelse(smoker == 'no', 0, x)", "ifelse(x > 0, T, F)", "ifelse(x > 0, 'up', 'down')",
  "ifelse(x < -0.5, 'low', ifelse(x > 0.5, 'high', 'mid'))", "ifelse(g == 'a', 'b', g)",
  "is.na(gappy) + ifelse(is.na(gappy), 0, gappy)",
  # Factors
  "factor(k)", "as.factor(k)", "factor(k) * x", "factor(x > 0)", "factor(t %% 2)", "factor(g, levels = c('c', 'a', 'b'))",
  "factor(k, 1:4, c('one', 'few', 'few', 'many'))", "factor(k, labels = c('p', 'q', 'r', 's'))",
  "relevel(factor(g), ref = 'b')", "C(factor(k), contr.sum)", "C(factor(k), contr.helmert)", "ordered(k)",
  "interaction(g, h)", "as.numeric(grade)", "as.integer(x * 3)", "as.numeric(x > 0)", "as.numeric(factor(g))",
  "as.character(k)", "I(ordered(g, levels = c('b', 'c', 'a')) > 'b')", "poly(as.numeric(grade), 2)",
  "cut(x, 3)", "cut(x, c(-Inf, 0, 1, Inf))", "cut(t, breaks = seq(1, 37, by = 12), right = FALSE)",
  "cut(k, c(0, 2, 4), labels = c('few', 'many'))", "cut(x, quantile(x), include.lowest = TRUE)",
  "cut(x, 4, labels = FALSE)",
  # Polynomials and splines
  "poly(x, 2)", "poly(x, degree = 3)", "poly(x, 2, raw = TRUE)", "poly(x, 2, raw = T) + t", "poly(x, 2) * h",
  "ns(x)", "ns(x, df = 1)", "ns(x, 2)", "ns(x, df = 4)", "splines::ns(log(p), 3)", "ns(x, knots = 0)",
  "ns(x, knots = c(0.5, -0.5))", "ns(x, knots = quantile(x, c(0.1, 0.9)))", "ns(x, df = 3, Boundary.knots = c(-1, 1))",
  "0 + ns(x, df = 3, intercept = TRUE)", "h + ns(x, df = 3):h", "ns(rain, df = 3)", "ns(rain, df = 5)", "ns(dose, df = 4)",
  "bs(x)", "bs(x, df = 5)", "bs(x, knots = 0)", "bs(x, knots = c(-1, 1), degree = 1)", "bs(x, df = 3, degree = 2)",
  "bs(x, df = 4, Boundary.knots = c(-5, 5))", "bs(rain, df = 5)", "bs(dose, df = 6)",
  # Dates
  "date", "as.numeric(date)", "I(date >= switch)", "I(date >= '2024-03-01')", "I(date < as.Date('2024-05-15'))",
  "I(date >= switch + 14)", "I(date > '2024-02-01' & date < '2024-06-01')", "as.numeric(date - switch)",
  "0 + as.numeric(date - switch)", "0 + pmax(as.numeric(date - switch), 0)", "I(date - switch > 30)",
  "0 + I(as.numeric(date) - as.numeric(switch))", "0 + as.numeric(date - as.Date('2024-03-01'))",
  "0 + as.numeric(date - min(date))", "0 + I(as.numeric(difftime(date, switch, units = 'weeks')) + x)",
  "0 + as.numeric(pmax(date, switch) - switch)", "ns(date, df = 3)", "I(date > median(date))", "factor(switch)"
)

matrices <- lapply(setNames(nm = terms), function(term) {
  unname(signif(t(model.matrix(as.formula(paste("~", term)), d)), 10))
})
rows <- vapply(matrices, function(m) as.character(jsonlite::toJSON(m, digits = NA)), "")
writeLines(
  c(
    sprintf('{"data": %s,', jsonlite::toJSON(d, dataframe = "columns", na = "null")),
    '"columns": {', paste(sprintf('"%s": %s', terms, rows), collapse = ",\n"), "}}"
  ),
  "tests/references/terms.json"
)
