# Random coefficients at unequal times, with residuals that correlate more the closer they are.
# Data: body weights of rats, from the R package nlme (GPL >= 2).
data: ../data/bodyweight.csv
formula: weight ~ Time * Diet + (Time | Rat)
factors: [Diet]
residual: {structure: ar-time, subject: Rat, time: Time}
analyses:
  lsmeans: {at: {Time: [1, 32, 64]}}
