# An unattended run on a folder that gains a file each night, with rules that set the exit status.
# Data: simulated.
data:
  path: ../data/nights/*.csv
  files_to: night
  rename: {rt: speed, err: errors}
  compute:
    between: "mean(stress, by = id)"
    within: stress - between
responses: [speed..effort]
formula: ~ within + between + (1 | id)
analyses: {lsmeans: false, diagnostics: false}
across: {adjust: fdr}
checks:
  - {table: fit, expect: n_obs >= 100}
  - {table: anova, where: term == "within", expect: p_across < 0.05, at_least: 2}
  - {table: warnings, where: code == "repeated_rows", at_most: 0}
