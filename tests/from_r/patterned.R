# Slopes, families of contrasts, nested means and predictions beside a residual pattern, with Kenward-Roger's standard
# errors and df, by emmeans on mmrm. In this folder: Rscript patterned.R > patterned.json

suppressMessages({library(mmrm); library(emmeans)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
data <- read.csv("unbalanced.csv", stringsAsFactors = TRUE)
fit <- function(formula) {
  mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear", optimizer = "BFGS", optimizer_control = list(reltol = 1e-15))
}
estimates <- function(table) {
  table <- as.data.frame(table)
  list(estimate = table[[match("SE", names(table)) - 1]], std_error = table$SE, df = table$df)
}

curved <- fit(y ~ arm * visit + arm * x + I(x^2) + ar1(visit | id))
slopes <- emmeans(curved, ~ x | arm, at = list(x = c(0.5, 1.5))) # a parabola's slope at 1 is that of this chord
nested <- fit(y ~ centre / site + visit + ar1(visit | id))
answers <- list(
  slopes = estimates(contrast(slopes, "consec")),
  consecutive = estimates(contrast(emmeans(curved, ~ visit | arm), "consec")),
  interaction = estimates(contrast(emmeans(curved, ~ visit * arm), interaction = c("consec", "eff"))),
  predictions = estimates(emmeans(curved, ~ visit * arm, at = list(x = 3))),
  nested = estimates(emmeans(nested, ~ centre))
)

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
