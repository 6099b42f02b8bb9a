# Bioequivalence in a replicate cross-over, by the FDA's model: each formulation has its own variances.
# Data: simulated.
data: ../data/replicate.csv
formula: log(Cmax) ~ sequence + period + treatment + (0 + treatment | subject)
factors: [period]
residual: {by: treatment}
confidence: 0.9
analyses:
  lsmeans: {terms: treatment, back_transform: true}
  differences: {term: treatment, control: R, back_transform: true, equivalence: [0.8, 1.25]}
  derived:
    within_reference: var(Residual, R)
    within_test: var(Residual, T)
    subject_by_formulation: var(subject, T) + var(subject, R) - 2 * cov(subject, T, R)
