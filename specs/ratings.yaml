# An ordinal rating of leaf damage. Differences are odds ratios of a higher rating, and means are each rating's chance.
# Data: simulated.
data: ../data/survey.csv
formula: damage ~ habitat + season + x + (1 | site)
family: ordinal
factors: {damage: {levels: [none, mild, clear, severe]}}
analyses:
  anova: {test: likelihood-ratio}
  lsmeans: {terms: season, scale: response}
  differences: {term: season}
