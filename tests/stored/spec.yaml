# Stored with results.json as the record of format 1. Neither file is ever changed.
data: {path: ../../data/tvbo.csv, missing: ["", NA]}
responses: [Noise, Lightlevel]
formula: ~ TVset + Picture + (1 | Assessor) + (1 | Repeat)
filter: Assessor <= 3 and Picture <= 2
factors: {Picture: {reference: 2}}
ddf: kenward-roger
seed: 1
analyses:
  step: {keep: [TVset]}
  anova: {type: [3]}
  lsmeans: {terms: [TVset], letters: tukey, back_transform: true}
  differences: [{term: TVset, control: TV1}]
  contrasts: [{name: second, term: TVset, levels: {TV2: 1, TV3: -1}}]
  ranova: true
  variance_f: true
  compare: {models: {none: ~ 1 + (1 | Assessor)}}
  confint: {method: wald}
  simulate: {term: TVset, runs: 10}
  random_effects: true
  residuals: true
  matrices: [vcov]
  response_correlations: true
across: {adjust: fdr}
checks: [{table: fit, expect: converged}]
