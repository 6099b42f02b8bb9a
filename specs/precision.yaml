# A laboratory's precision: two runs a day for twenty days, in duplicate, at two concentrations.
# Data: simulated.
data: ../data/precision.csv
by: sample
formula: glucose ~ 1 + (1 | day/run)
analyses:
  derived:
    repeatability: var(Residual)
    within_laboratory: var(day) + var(day:run) + var(Residual)
