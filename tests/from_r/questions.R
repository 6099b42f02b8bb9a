# Slopes, families of contrasts, equivalence, effect sizes and predictions on unbalanced data, by emmeans and lme4.
# In this folder: Rscript questions.R > questions.json

suppressMessages({library(lmerTest); library(emmeans); library(splines)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
set.seed(1)
data <- read.csv("unbalanced.csv", stringsAsFactors = TRUE)
data$w <- 1 + seq_len(nrow(data)) %% 3
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
estimates <- function(table) {
  table <- as.data.frame(table)
  list(estimate = table[[match("SE", names(table)) - 1]], std_error = table$SE, df = table$df)
}
answers <- list()

curved <- lmer(y ~ arm * log(week + 1) + arm:x + I(week^2) + week:x + (1 | id), data, weights = w, control = tight)
trends <- emtrends(curved, ~ arm, var = "week", at = list(week = 2), delta.var = 1e-7)
answers$slopes <- estimates(trends)
answers$`differences of slopes` <- c(estimates(pairs(trends)), list(p_adjusted = summary(pairs(trends))$p.value))

fit <- lmer(y ~ arm * visit + x + (1 | id), data, control = tight)
visits <- emmeans(fit, ~ visit)
consecutive <- contrast(visits, "consec")
answers$consecutive <- estimates(consecutive)
answers$`consecutive, adjusted` <- list(p_adjusted = summary(consecutive)$p.value)
answers$mean <- estimates(contrast(emmeans(fit, ~ arm | visit), "eff"))
answers$polynomial <- estimates(contrast(visits, as.list(as.data.frame(poly(c(0, 1, 2, 4), 3)))))
answers$interaction <- estimates(contrast(emmeans(fit, ~ visit * arm), interaction = c("consec", "pairwise")))
answers$`at a level` <- estimates(emmeans(fit, ~ arm, at = list(visit = "v3", x = 1)))
simple <- joint_tests(emmeans(fit, ~ arm * visit, lmer.df = "kenward-roger"), by = "visit")
answers$`simple effects` <- list(f = simple$F.ratio)

by_visit <- contrast(emmeans(fit, ~ arm | visit), list(c(-1, 0.5, 0.5)))
one_sided <- summary(by_visit, by = NULL, null = -1, side = ">", adjust = "bonferroni", infer = TRUE, level = 0.9)
answers$contrasts <- with(one_sided, list(estimate = estimate, t = t.ratio, p_adjusted = p.value, lower_adjusted = lower.CL))
weighted <- emmeans(fit, ~ arm, weights = "proportional")
answers$`proportional contrast` <- estimates(contrast(weighted, list(c(-1, 0.5, 0.5))))

total <- sum(as.data.frame(VarCorr(fit))$vcov)
answers$d <- list(d = summary(eff_size(emmeans(fit, ~ arm), sqrt(total), Inf))$effect.size)

logs <- lmer(log(y) ~ arm + visit + (1 | id), data, control = tight)
ratios <- pairs(emmeans(logs, ~ visit), adjust = "none")
answers$equivalence <- list(p_equivalence = test(ratios, delta = log(1.25))$p.value)
answers$ratios <- with(confint(ratios, level = 0.9, type = "response"), list(ratio = ratio, ratio_lower = lower.CL))

bases <- lmer(y ~ arm * poly(week, 2) + ns(x, df = 3) + (1 | id), data, control = tight)
grid <- ref_grid(bases, at = list(week = c(0.5, 3), x = c(-1, 2)))
sd <- sqrt(sum(as.data.frame(VarCorr(bases))$vcov))
new_values <- predict(grid, interval = "prediction", sigma = sd)
answers$predictions <- c(estimates(summary(grid)), list(prediction_lower = new_values$lower.PL))

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
