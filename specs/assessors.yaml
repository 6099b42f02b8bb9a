# A sensory panel by the mixed assessor model: products tested net of each assessor's use of the scale.
# Data: Bang & Olufsen, from the R package lmerTest (GPL >= 2).
data: ../data/tvbo.csv
responses: [Coloursaturation..Elasticeffect]
formula: ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture) + (1 | Assessor:TVset:Picture)
factors: [Picture]
analyses:
  lsmeans: false
  diagnostics: false
  scaling: {assessor: Assessor}
