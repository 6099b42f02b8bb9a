# A sensory panel: 8 assessors score 3 TV sets on 4 pictures, twice.
# Data: Bang & Olufsen, from the R package lmerTest (GPL >= 2).
data: ../data/tvbo.csv
formula: Sharpnessofmovement ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)
factors: [Picture]  # coded 1 to 4, so it would otherwise be read as a number
