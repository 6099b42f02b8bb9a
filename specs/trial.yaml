# A trial's primary analysis (MMRM), on the observed data. `trial_imputed` is its sensitivity analysis.
# Data: simulated. For robust errors, add: --set ddf=satterthwaite --set standard_errors=cr2
# For subgroups, add: --set by=sex
data: ../data/trial.csv
filter: imputation == 0
formula: change ~ base + sex + arm * week
factors: {week: null, arm: {reference: Placebo}}
residual: {structure: unstructured, subject: id, time: week, fallback: [toeplitz, ar1]}
ddf: kenward-roger
analyses:
  lsmeans: {terms: arm, by: week}
  differences: {term: arm, by: week, control: Placebo}
  contrasts: {name: primary, term: arm, levels: {Drug: 1, Placebo: -1}, at: {week: 8}}
