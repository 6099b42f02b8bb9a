# Power by simulation: how often would this design find half of the stools' differences?
# Data: from the R package nlme (GPL >= 2).
data: ../data/ergostool.csv
formula: effort ~ Type + (1 | Subject)
seed: 1
analyses:
  simulate: {term: Type, effect: 0.5, runs: 200, alpha: [0.01, 0.05]}
