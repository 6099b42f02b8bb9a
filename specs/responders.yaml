# A binary endpoint in a trial: who is cured at each visit. Odds ratios hold for a patient, and risks for the population.
# Data: simulated.
data: ../data/clinic.csv
formula: cured ~ arm * visit + (1 | id)
family: binomial
quadrature: 25
factors: [visit]
analyses:
  lsmeans: {terms: arm, by: visit, scale: population}
  differences:
    - {name: odds ratio, term: arm, by: visit, control: A}
    - {name: risk difference, term: arm, by: visit, control: A, scale: population}
