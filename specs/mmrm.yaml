# A clinical trial with repeated measures (MMRM): treatment against placebo at each visit.
# Data: simulated, from the R package mmrm (Apache 2.0).
data: ../data/fev.csv
formula: FEV1 ~ FEV1_BL + RACE + SEX + ARMCD * AVISIT
residual: {structure: unstructured, subject: USUBJID, time: AVISIT, fallback: [toeplitz, ar1, cs]}
ddf: kenward-roger
analyses:
  lsmeans: {terms: [ARMCD], by: AVISIT}
  differences: {term: ARMCD, by: AVISIT, control: PBO, adjust: holm, family: all}
