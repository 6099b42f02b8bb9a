# A factorial with an interaction, taken apart by slices and a contrast.
# Data: Bang & Olufsen, from the R package lmerTest (GPL >= 2).
data: ../data/tvbo.csv
formula: Coloursaturation ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset)
factors: [Picture]
analyses:
  differences: {term: TVset, by: Picture}
  contrasts:
    - {name: TV2 against the others, term: TVset, levels: {TV1: -0.5, TV2: 1, TV3: -0.5}}
