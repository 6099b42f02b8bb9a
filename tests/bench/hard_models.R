# hard_models.R DESIGNS.csv OUT.csv: the lower REML criterion of lme4's bobyqa and nloptwrap, for each design.
files <- commandArgs(TRUE)
designs <- split(read.csv(files[1], stringsAsFactors = TRUE), ~design)
criterion <- function(optimizer, d) {
  control <- lme4::lmerControl(optimizer, calc.derivs = FALSE, check.nobs.vs.nRE = "ignore")
  fit <- try(suppressMessages(suppressWarnings(lme4::lmer(as.character(d$formula[1]), droplevels(d), control = control))))
  if (inherits(fit, "try-error")) Inf else lme4::REMLcrit(fit)
}
found <- parallel::mclapply(designs, function(d) sapply(c("bobyqa", "nloptwrap"), criterion, d = d))
write.csv(do.call(rbind, found), files[2], row.names = FALSE)
