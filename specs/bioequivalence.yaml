# Bioequivalence in a replicate cross-over, by the EMA's method B, which has random subjects.
# Data: simulated. For method A, with fixed subjects, add:
#   --set "formula=log(Cmax) ~ subject + period + treatment"
# For the reference's within-subject CV, as the EMA estimates it, add:
#   --set "formula=log(Cmax) ~ subject + period" --set "filter=treatment == 'R'" --set analyses.differences=false
data: ../data/replicate.csv
formula: log(Cmax) ~ sequence + period + treatment + (1 | subject)
factors: [period, subject]
ddf: containment
confidence: 0.9
analyses:
  lsmeans: false
  differences: {term: treatment, control: R, back_transform: true, equivalence: [0.8, 1.25]}
  derived: {within_subject: var(Residual)}
