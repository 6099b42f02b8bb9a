# Step-down selection for all 15 attributes of the sensory panel.
# Data: Bang & Olufsen, from the R package lmerTest (GPL >= 2).
data: ../data/tvbo.csv
responses: [Coloursaturation..Elasticeffect]
formula: >
  ~ TVset * Picture
  + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture) + (1 | Assessor:Picture:TVset)
  + (1 | Repeat) + (1 | Repeat:Picture) + (1 | Repeat:TVset) + (1 | Repeat:TVset:Picture)
factors: [Picture]
analyses:
  step: true
