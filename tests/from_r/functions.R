# Least squares with each formula function, on factorial.csv. In this folder: Rscript functions.R > functions.json
# The first 15 responses are taken as missing, since R learns a basis before it drops their rows.

library(splines)
logit <- qlogis
data <- read.csv("factorial.csv")
data$y[1:15] <- NA
data$tied <- pmin(pmax(data$w, 3.5), 7)
at <- c(-2, 0.5, 4, 13)

answer <- function(formula) {
  fit <- suppressWarnings(lm(as.formula(formula), data))
  found <- list(formula = formula, coefficients = unname(coef(fit)))
  column <- all.vars(formula(fit)[[3]])
  if (identical(column, "w") || identical(column, "tied")) {
    found$at <- setNames(list(at), column)
    found$means <- unname(suppressWarnings(predict(fit, as.data.frame(found$at))))
  }
  found
}

formulas <- c(
  "y ~ ns(w)", "y ~ ns(w, 2)", "y ~ ns(w, 3)", "y ~ ns(w, df = 4)", "y ~ ns(w, df = 7)", "y ~ ns(w, knots = c(6, 2))",
  "y ~ ns(w, 3, Boundary.knots = c(1, 8))", "y ~ 0 + ns(w, df = 2, intercept = TRUE)", "y ~ 0 + ns(w, 5, intercept = TRUE)",
  "y ~ ns(tied, df = 6)", "y ~ ns(log(z), 3) * b", "y ~ ns(x, knots = -0.5)",
  "y ~ bs(w)", "y ~ bs(w, df = 4)", "y ~ bs(w, degree = 2, 5)", "y ~ bs(w, knots = 5, degree = 1)",
  "y ~ bs(w, 5, Boundary.knots = c(-1, 9))", "y ~ 0 + bs(w, df = 6, intercept = TRUE)", "y ~ bs(tied, df = 6)",
  "y ~ poly(w, 3)", "y ~ scale(w, center = FALSE)", "y ~ sin(2 * pi * w/7) + cos(2 * pi * w/7)", "y ~ I(pi * w^2)",
  "y ~ as.factor(k) * b", "y ~ logit(z/7) + asin(sqrt(w/11))", "I(y * 180/pi) ~ x + offset(pi * z)"
)
cat("[\n", paste(sapply(lapply(formulas, answer), jsonlite::toJSON, auto_unbox = TRUE, digits = I(10)), collapse = ",\n"), "\n]\n", sep = "")
