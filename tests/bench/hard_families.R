# -2 log likelihood of each data set of hard_families.py, or null if the fit gives none or does not converge.
suppressMessages({library(glmmTMB); library(ordinal)})
arguments <- commandArgs(TRUE)
all_rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
specs <- jsonlite::read_json(arguments[2])

minus2loglik <- function(seed) {
  spec <- specs[[seed]]
  data <- transform(all_rows[all_rows$seed == as.integer(seed), ], g = factor(g), h = factor(h))
  formula <- as.formula(if (is.null(spec$trials)) spec$formula else sub("^y", "cbind(y, n - y)", spec$formula))
  if (spec$family == "ordinal") {
    fit <- clmm(formula, data = transform(data, y = ordered(y)), link = spec$link)
    return(if (fit$optRes$convergence == 0) -2 * fit$logLik else NA)
  }
  hurdle <- identical(spec$zeros, "hurdle")
  family <- switch(spec$family,
    binomial = binomial, `beta-binomial` = betabinomial, poisson = if (hurdle) truncated_poisson else poisson,
    `negative-binomial` = if (hurdle) truncated_nbinom2 else nbinom2, `negative-binomial-linear` = nbinom1,
    gamma = if (hurdle) ziGamma else Gamma, beta = beta_family, student = t_family)
  fit <- glmmTMB(formula, data, do.call(family, list(link = spec$link)), ziformula = if (is.null(spec$zeros)) ~0 else ~1)
  if (fit$fit$convergence == 0) 2 * fit$fit$objective else NA
}

quietly <- function(seed) tryCatch(suppressWarnings(minus2loglik(seed)), error = function(error) NA)
values <- parallel::mclapply(setNames(nm = names(specs)), quietly, mc.cores = 2)
jsonlite::write_json(values, arguments[3], auto_unbox = TRUE, digits = NA, na = "null")
