# A trial's analysis plan: who remained, the primary analysis (MMRM), and its sensitivity to dropout.
# Data: the DIA working group on missing data, from the R package rbmi (Apache 2.0).
# For one document with the subgroups too:
#   lmmcli run trial.yaml trial_subgroups.yaml --combine --format docx --out results
data: ../data/antidepressant.csv
formula: CHANGE ~ BASVAL * VISIT + THERAPY * VISIT
factors: {VISIT: null, THERAPY: {reference: PLACEBO}}
residual: {structure: unstructured, subject: PATIENT, time: VISIT, fallback: [toeplitz, ar1]}
ddf: kenward-roger
analyses:
  describe: {terms: "THERAPY:VISIT"}
  lsmeans: {terms: THERAPY, by: VISIT}
  differences: {term: THERAPY, by: VISIT, control: PLACEBO}
  contrasts: {name: primary, term: THERAPY, levels: {DRUG: 1, PLACEBO: -1}, at: {VISIT: 7}}
  sensitivity:
    arm: THERAPY
    reference: PLACEBO
    assume: [mar, jump-to-reference, copy-reference, copy-increments]
    delta: [0, 1, 2, 3, 4, 5, 6]
report:
  title: Primary analysis, and sensitivity to dropout
  labels: {CHANGE: Change in HAMD-17, BASVAL: Baseline, VISIT: Visit, THERAPY: Therapy}
  decimals: 2
