# Ten copies of a trial that another program imputed, pooled by Rubin's rules.
# Data: simulated. Those who left the drug were imputed 2 points worse than those who stayed.
data: ../data/trial.csv
filter: imputation > 0
pool: imputation
formula: change ~ base + sex + arm * week
factors: {week: null, arm: {reference: Placebo}}
residual: {structure: unstructured, subject: id, time: week, fallback: [toeplitz, ar1]}
ddf: kenward-roger
analyses:
  lsmeans: {terms: arm, by: week}
  contrasts: {name: primary, term: arm, levels: {Drug: 1, Placebo: -1}, at: {week: 8}}
