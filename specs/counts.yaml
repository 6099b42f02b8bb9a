# Counts with an offset: birds seen in surveys of unequal length. The means are rates for one hour.
# Data: simulated.
data: ../data/survey.csv
formula: birds ~ habitat + season + x + offset(log(hours)) + (1 | site)
family: poisson
analyses:
  lsmeans: {terms: habitat, at: {hours: 1}, letters: tukey}
  differences: {term: habitat}
  compare:
    models:
      extra spread: {family: negative-binomial}
