# peer.R JOB FILE: one of the jobs of workloads.py as an R user would do it. Prints the last F value of its ANOVA.
# peer.R export FILE: writes the data set of that name from R's packages.
job <- commandArgs(TRUE)[1]
file <- commandArgs(TRUE)[2]
if (job == "export") {
  data <- switch(basename(file), insteval.csv = lme4::InstEval, bcva.csv = mmrm::bcva_data)
  write.csv(data, file, row.names = FALSE, na = "", quote = FALSE)
  quit()
}
if (!job %in% c("mmrm", "visits", "series", "spatial")) suppressMessages(library(lmerTest))
d <- read.csv(file, stringsAsFactors = TRUE)
for (name in intersect(names(d), c("Picture", "Repeat", "Assessor", "service", "USUBJID", "year"))) d[[name]] <- factor(d[[name]])
fit <- function(formula) do.call(lmer, list(as.formula(formula), quote(d)), envir = globalenv())
last_f <- function(model, ...) tail(anova(model, ...)$`F value`, 1)
on_both_cores <- function(x, f) tail(unlist(parallel::mclapply(x, f, mc.cores = 2)), 1)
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
  schools = last_f(fit("y ~ year + x + (1 | pupil) + (1 | teacher) + (1 | school)")),
  nested = last_f(fit("y ~ x + (1 | school) + (1 | room) + (x | pupil)")),
  series = tail(anova(nlme::lme(y ~ arm * t, d, ~1 | id, nlme::corCAR1(form = ~t | id)))$`F-value`, 1),
  visits = {
    m <- mmrm::mmrm(y ~ arm * visit + us(visit | id), transform(d, id = factor(id)))
    mmrm::df_md(m, diag(length(coef(m)))[grep(":", names(coef(m))), ])$f_stat
  },
  spatial = tail(anova(nlme::gls(y ~ x, d, nlme::corExp(form = ~east + north, nugget = TRUE)))$`F-value`, 1)
))), "\n")
