# A split-plot field trial with letters: harvest dates on whole plots, sowing dates on subplots.
# Data: sugar beets, from the R package pbkrtest (GPL >= 2).
data: ../data/beets.csv
formula: sugpct ~ block + harvest * sow + (1 | block:harvest)
ddf: kenward-roger
analyses:
  lsmeans: {terms: [harvest, sow, "harvest:sow"], letters: tukey}
