# Random coefficients: each subject's reaction time has its own line over days without sleep.
# Data: from the R package lme4 (GPL >= 2).
data: ../data/sleepstudy.csv
formula: Reaction ~ Days + (Days | Subject)
analyses:
  random_effects: true
  confint: {method: profile}
