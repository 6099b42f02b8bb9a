# Tests and means on unbalanced data, by lmerTest, pbkrtest, mmrm and emmeans.
# In this folder: Rscript inference.R > inference.json

suppressMessages({library(lmerTest); library(mmrm); library(emmeans)})
data <- read.csv("unbalanced.csv", stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
f_tests <- function(table) setNames(as.list(table[c("F value", "NumDF", "DenDF", "Pr(>F)", "Sum Sq")]), c("f", "num_df", "den_df", "p", "sum_sq"))
t_tests <- function(fit, ...) setNames(as.list(data.frame(coef(summary(fit, ...))[, 1:3])), c("estimate", "std_error", "df"))
answers <- list()

fit <- lmer(y ~ arm * visit + x + (1 | id), data, control = tight)
for (type in 1:3) answers[[paste("satterthwaite type", type)]] <- f_tests(anova(fit, type = type))

slopes <- lmer(y ~ arm * week + visit:x + (week | id), data, control = tight)
answers$`satterthwaite slopes` <- f_tests(anova(slopes))
answers$`kenward-roger slopes` <- f_tests(anova(slopes, ddf = "Kenward-Roger"))
answers$`kenward-roger coefficients` <- t_tests(slopes, ddf = "Kenward-Roger")

# Three sites leave one row of the hypothesis fewer than 2 df.
few <- lmer(y ~ centre + (1 | site), data, control = tight)
answers$`satterthwaite few df` <- f_tests(anova(few))

# mmrm inverts the observed information. Where V is linear in SAS's parameters, only its linear variant is SAS's.
pattern <- function(formula) {
  fit <- mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear", optimizer = "nlminb")
  test <- df_md(fit, diag(length(coef(fit)))[grep("visit", names(coef(fit))), ])
  list(coefficients = t_tests(fit), visit = list(f = test$f_stat, den_df = test$denom_df, p = test$p_val))
}
answers$cs <- pattern(y ~ arm + visit + cs(visit | id))
answers$ar1h <- pattern(y ~ arm + visit + ar1h(visit | id))
intercepts <- lmer(y ~ arm + visit + (1 | id), data, control = tight)
answers$`cs expected` <- t_tests(intercepts, ddf = "Kenward-Roger")

differences <- function(adjust, ...) {
  table <- summary(pairs(emmeans(fit, "visit", lmer.df = "satterthwaite")), infer = TRUE, adjust = adjust, ...)
  list(p_adjusted = table$p.value, lower_adjusted = table$lower.CL, upper_adjusted = table$upper.CL)
}
for (adjust in c("bonferroni", "sidak", "holm", "tukey")) answers[[adjust]] <- suppressMessages(differences(adjust))
answers$`one-sided` <- differences("bonferroni", side = "<")[c("p_adjusted", "upper_adjusted")]

joint <- contestMD(fit, diag(length(fixef(fit)))[4:6, ], rhs = 1.5)
answers$rhs <- list(f = joint$`F value`, den_df = joint$DenDF, p = joint$`Pr(>F)`)
answers$`least squares` <- with(anova(lm(y ~ arm * visit, data))[1:3, ], list(f = `F value`, p = `Pr(>F)`))
summed <- update(fit, contrasts = list(arm = "contr.sum", visit = "contr.sum"))
answers$`sum coding` <- list(minus2loglik = REMLcrit(summed))

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
