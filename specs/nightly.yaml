# An unattended run over many responses, with rules that set the exit status.
# Data: Bang & Olufsen, from the R package lmerTest (GPL >= 2).
data: ../data/tvbo.csv
responses: [Coloursaturation..Elasticeffect]
formula: ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset)
factors: [Picture]
analyses: {lsmeans: false, diagnostics: false}
across: {adjust: fdr}
checks:
  - {table: fit, expect: n_obs >= 190}
  - {table: anova, where: response == "Noise" and term == "TVset", expect: p_across < 0.05}
