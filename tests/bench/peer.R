# peer.R JOB FILE: one of the jobs of workloads.py as an R user would do it. Prints the last F value of its ANOVA.
# peer.R export FILE: writes the data set of that name from R's packages.
job <- commandArgs(TRUE)[1]
file <- commandArgs(TRUE)[2]
if (job == "export") {
  data <- switch(basename(file), insteval.csv = lme4::InstEval, bcva.csv = mmrm::bcva_data)
  write.csv(data, file, row.names = FALSE, na = "", quote = FALSE)
  quit()
}
if (!job %in% c("mmrm", "visits", "series", "spatial", "binary", "genes", "binary_slopes", "binary_ratios", "counts", "ratings", "environments")) suppressMessages(library(lmerTest))
d <- read.csv(file, stringsAsFactors = TRUE)
for (name in intersect(names(d), c("Picture", "Repeat", "Assessor", "service", "USUBJID", "year", "period"))) d[[name]] <- factor(d[[name]])
fit <- function(formula) do.call(lmer, list(as.formula(formula), quote(d)), envir = globalenv())
last_f <- function(model, ...) tail(anova(model, ...)$`F value`, 1)
on_both_cores <- function(x, f) tail(unlist(parallel::mclapply(x, f, mc.cores = 2)), 1)
tmb <- function(formula, family) glmmTMB::glmmTMB(as.formula(formula), d, family)
last_wald <- function(model) { # the Wald test of the last coefficient, as an F
  table <- coef(summary(model))
  tail((if (is.list(table)) table$cond else table)[, "z value"], 1)^2
}
slopes <- "+ (a | subject) + (a | item)"
panel <- "~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)"
more <- "+ (1 | Assessor:Picture:TVset) + (1 | Repeat) + (1 | Repeat:Picture) + (1 | Repeat:TVset) + (1 | Repeat:TVset:Picture)"

cat(suppressMessages(suppressWarnings(switch(job,
  one_model = { m <- fit(paste("Sharpnessofmovement", panel)); ls_means(m); last_f(m) },
  step_all = on_both_cores(names(d)[5:19], function(y) last_f(get_model(step(fit(paste(y, panel, more)))))),
  kenward_roger = last_f(fit("Preference ~ sens1 + sens2 + (sens1 + sens2 | Consumer) + (1 | Product)"), ddf = "Kenward-Roger"),
  crossed = last_f(fit("y ~ service + (1 | s) + (1 | d) + (1 | dept)")),
  million = last_f(fit("y ~ arm * time + x + (time | id)")),
  mmrm = {
    m <- mmrm::mmrm(BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT + us(AVISIT | USUBJID), d,
                    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
    summary(m)
    mmrm::df_md(m, diag(length(coef(m)))[grep(":", names(coef(m))), ])$f_stat
  },
  features = on_both_cores(grep("^f", names(d), value = TRUE), function(y) last_f(fit(paste(y, "~ arm * visit + (1 | id)")))),
  bootstrap = {
    m <- fit("Reaction ~ Days + (Days | Subject)")
    lme4::bootMer(m, function(b) c(lme4::getME(b, "theta"), lme4::fixef(b)), 10000, parallel = "multicore", ncpus = 2)
    last_f(m)
  },
  binary = last_wald(tmb("y ~ arm + x + (1 | person) + (1 | item)", binomial)),
  genes = on_both_cores(grep("^g", names(d), value = TRUE), function(y) {
    m <- tmb(paste(y, "~ arm * visit + offset(log(depth)) + (1 | id)"), glmmTMB::nbinom2)
    b <- glmmTMB::fixef(m)$cond[6:8]
    tryCatch(drop(b %*% solve(vcov(m)$cond[6:8, 6:8], b)) / 3, error = function(e) NA)
  }),
  binary_slopes = last_wald(tmb(paste("y ~ a * b", slopes), binomial)),
  binary_ratios = { # Type III, as afex does it
    d <- transform(d, A = 2 * (a == "q") - 1, B = 2 * (b == "s") - 1)
    fits <- lapply(c("A * B", "B + A:B", "A + A:B", "A + B"), function(terms) tmb(paste("y ~", terms, slopes), binomial))
    2 * (logLik(fits[[1]]) - logLik(fits[[4]]))
  },
  counts = last_wald(tmb("y ~ arm + x + (1 | id)", poisson)),
  counts_quadrature = last_wald(lme4::glmer(y ~ arm + x + (1 | id), d, poisson, nAGQ = 9)),
  ratings = last_wald(ordinal::clmm(factor(y) ~ arm + x + (1 | person) + (1 | item), data = d)),
  herds = {
    m <- lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), d, binomial)
    lme4::bootMer(m, function(b) c(lme4::getME(b, "theta"), lme4::fixef(b)), 1000, parallel = "multicore", ncpus = 2)
    m <- tmb("cbind(incidence, size - incidence) ~ period + (1 | herd)", binomial)  # glmer's errors are 1% smaller
    b <- glmmTMB::fixef(m)$cond[-1]
    drop(b %*% solve(vcov(m)$cond[-1, -1], b)) / 3
  },
  schools = last_f(fit("y ~ year + x + (1 | pupil) + (1 | teacher) + (1 | school)")),
  nested = last_f(fit("y ~ x + (1 | school) + (1 | room) + (x | pupil)")),
  series = tail(anova(nlme::lme(y ~ arm * t, d, ~1 | id, nlme::corCAR1(form = ~t | id)))$`F-value`, 1),
  visits = {
    m <- mmrm::mmrm(y ~ arm * visit + us(visit | id), transform(d, id = factor(id)))
    mmrm::df_md(m, diag(length(coef(m)))[grep(":", names(coef(m))), ])$f_stat
  },
  spatial = tail(anova(nlme::gls(y ~ x, d, nlme::corExp(form = ~east + north, nugget = TRUE)))$`F-value`, 1)
))), "\n")
