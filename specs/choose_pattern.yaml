# Choosing a residual pattern by AIC.
# Data: simulated, from the R package mmrm (Apache 2.0).
data: ../data/fev.csv
formula: FEV1 ~ RACE + SEX + ARMCD * AVISIT
residual: {structure: unstructured, subject: USUBJID, time: AVISIT}
analyses:
  lsmeans: false
  compare:
    models:
      cs: {residual: cs}
      ar1: {residual: ar1}
      toeplitz: {residual: toeplitz}
      heterogeneous cs: {residual: {structure: cs, heterogeneous: true}}
      heterogeneous ar1: {residual: {structure: ar1, heterogeneous: true}}
