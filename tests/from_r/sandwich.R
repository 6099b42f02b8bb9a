# Sandwich errors and df by terms on unbalanced data, by mmrm, emmeans, sandwich and nlme.
# In this folder: Rscript sandwich.R > sandwich.json

suppressMessages({library(mmrm); library(emmeans); library(sandwich); library(nlme)})
data <- read.csv("unbalanced.csv", stringsAsFactors = TRUE)
t_tests <- function(table) setNames(as.list(data.frame(table)), c("estimate", "std_error", "df"))
answers <- list()

kinds <- c(empirical = "Empirical", cr2 = "Empirical-Bias-Reduced", cr3 = "Empirical-Jackknife")
for (kind in names(kinds)) {
  fit <- mmrm(y ~ arm + visit + x + ar1(visit | id), data, weights = 1 + abs(data$x), vcov = kinds[[kind]], optimizer = "nlminb")
  test <- df_md(fit, diag(length(coef(fit)))[grep("visit", names(coef(fit))), ])
  answers[[kind]] <- list(
    coefficients = t_tests(coef(summary(fit))[, 1:3]),
    visit = list(f = test$f_stat, den_df = test$denom_df, p = test$p_val),
    differences = t_tests(summary(pairs(emmeans(fit, "visit")))[c("estimate", "SE", "df")])
  )
}

plain <- lm(y ~ arm + x, data)
answers$rows <- lapply(c(empirical = "HC0", cr2 = "HC2", cr3 = "HC3"), function(type) unname(sqrt(diag(vcovHC(plain, type)))))
answers$sites <- unname(sqrt(diag(vcovCL(lm(y ~ visit + x, data), data$site, type = "HC2"))))

fit <- mmrm(y ~ arm * visit + x + ar1(visit | id), data, method = "Between-Within")
answers$`between-within` <- unname(coef(summary(fit))[-1, "df"])
answers$nested <- anova(lme(y ~ centre + arm + x + visit + arm:visit, data, ~ 1 | site / id))$denDF[-1]

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
