# An animal model with repeated records: breeding values from a pedigree, and a permanent environment.
# Data: simulated for lmmcli.
data: ../data/herd.csv
formula: y ~ sex + (1 | gr(animal, cov = A)) + (1 | animal)
relationships:
  A: {pedigree: ../data/herd_pedigree.csv}
analyses:
  ranova: true
  random_effects: true
  derived:
    heritability: var(animal) / (var(animal) + var(animal.iid) + var(Residual))
