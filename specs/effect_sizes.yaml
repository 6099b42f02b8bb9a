# A within-subjects factor: its trend, planned comparisons and effect sizes.
# Data: the R package lme4. Reaction times over days of short sleep.
data: ../data/sleepstudy.csv
formula: Reaction ~ Days
filter: Days in [2, 4, 6, 8]
factors: [Days]
residual: {structure: ar1, subject: Subject, time: Days}
analyses:
  anova: {effect_size: true}
  differences:
    - {name: trend, term: Days, scheme: polynomial, adjust: none}
    - {name: steps, term: Days, scheme: consecutive, effect_size: true}
