# hard_structures.R DESIGNS.csv CALLS.csv OUT.csv: -2 log likelihood from each call, or NA where it fails.
suppressMessages({library(nlme); library(lme4); library(glmmTMB)})
files <- commandArgs(TRUE)
designs <- split(read.csv(files[1], stringsAsFactors = TRUE), ~design)
calls <- read.csv(files[2])
# glmmTMB's own value loses digits as a variance nears zero, so this is the dense formula at its estimates.
at_estimates <- function(fit, y, reml) {
  sizes <- sapply(fit$modelInfo$reStruc$condReStruc, `[[`, "blockReps")
  G <- Matrix::bdiag(Map(function(m, one) kronecker(diag(m), one[, , drop = FALSE]), sizes, VarCorr(fit)$cond))
  X <- getME(fit, "X")
  Z <- getME(fit, "Z")
  root <- chol(as.matrix(Z %*% G %*% Matrix::t(Z)) + diag(predict(fit, type = "disp")^2))
  whitened <- qr(backsolve(root, X, transpose = TRUE))
  residuals <- qr.resid(whitened, backsolve(root, y, transpose = TRUE))
  ml <- 2 * sum(log(diag(root))) + sum(residuals^2) + length(y) * log(2 * pi)
  if (reml) ml + 2 * sum(log(abs(diag(qr.R(whitened))))) - ncol(X) * log(2 * pi) else ml
}
criterion <- function(design, call, method) {
  d <- droplevels(designs[[as.character(design)]])
  reml <- method == "reml"
  how <- toupper(method)
  fit <- try(suppressMessages(suppressWarnings(eval(str2lang(call)))), silent = TRUE)
  if (inherits(fit, "try-error")) return(NA)
  if (inherits(fit, "glmmTMB")) tryCatch(at_estimates(fit, d$y, reml), error = function(e) NA) else -2 * as.numeric(logLik(fit))
}
calls$minus2loglik <- mapply(criterion, calls$design, calls$call, calls$method)
write.csv(calls, files[3], row.names = FALSE)
