# A multi-environment trial: two factors explain how genotypes differ across the sites, and a ranking follows.
# Data: simulated for lmmcli.
data: ../data/sites.csv
formula: y ~ env + fa(0 + env | gen, d = 2)
residual: {by: env}
analyses:
  loadings: {group: gen}
  matrices: [g_correlation]
  lsmeans: false
  compare:
    models:
      one correlation: y ~ env + (1 | gen) + (1 | gen:env)
      one factor: y ~ env + fa(0 + env | gen, d = 1)
