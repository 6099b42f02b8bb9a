# A trial's primary comparison within subgroups, as a table and a forest plot.
# Data: the DIA working group on missing data, from the R package rbmi (Apache 2.0).
data: ../data/antidepressant.csv
by: GENDER
formula: CHANGE ~ BASVAL * VISIT + THERAPY * VISIT
factors: [VISIT]
residual: {structure: unstructured, subject: PATIENT, time: VISIT, fallback: [toeplitz, ar1]}
ddf: kenward-roger
analyses:
  lsmeans: false
  differences: {term: THERAPY, control: PLACEBO, at: {VISIT: 7}}
report:
  title: Subgroups
  labels: {CHANGE: Change in HAMD-17, VISIT: Visit, GENDER: Gender}
  decimals: 2
  sections: [findings, means, warnings, methods]
  details: false
