# A multi-environment trial: one factor explains how genotypes rank across the environments.
# Data: simulated for lmmcli.
data: ../data/trials.csv
formula: y ~ env + fa(0 + env | gen, d = 1)
analyses:
  random_effects: true
  compare:
    models:
      one correlation: y ~ env + (1 | gen) + (1 | gen:env)
      unstructured: y ~ env + (0 + env | gen)
