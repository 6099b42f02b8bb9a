# The mixed assessor model on an unbalanced panel, by lmerTest. In this folder: Rscript scaling.R > scaling.json

suppressMessages(library(lmerTest))
data <- read.csv("../../data/tvbo.csv")
data <- transform(data[(seq_len(nrow(data)) - 1) %% 7 != 0, ], Assessor = factor(Assessor), Picture = factor(Picture))
data$x <- ave(data$Contrast, data$TVset, data$Picture) - mean(data$Contrast)
slopes <- contr.sum(8)[data$Assessor, ] * data$x
data$products <- model.matrix(~ TVset * Picture, data)[, 7:12] # as a main effect, so that it comes before the slopes
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
fit <- lmer(Contrast ~ TVset + Picture + products + slopes + (1 | Assessor) + (1 | Assessor:TVset), data, control = tight)
L <- cbind(matrix(0, 8, 12), contr.sum(8))
answers <- list()
for (ddf in c("Satterthwaite", "Kenward-Roger")) {
  tests <- anova(fit, type = 1, ddf = ddf)
  each <- contest(fit, L, joint = FALSE, ddf = ddf)
  answers[[paste(tolower(ddf), "scaling")]] <- list(f = tests$`F value`, num_df = tests$NumDF)
  answers[[paste(tolower(ddf), "scaling_slopes")]] <- list(estimate = 1 + each$Estimate, std_error = each$`Std. Error`, df = each$df, p = each$`Pr(>|t|)`)
}

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
