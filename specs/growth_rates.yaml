# Growth rates by group: slopes with their differences, and predictions on the original scale.
# Data: the R package nlme. Rats on three diets, weighed for nine weeks.
data: ../data/bodyweight.csv
formula: log(weight) ~ Diet * Time + (Time | Rat)
factors: [Diet]
ddf: kenward-roger
analyses:
  lsmeans: {terms: Diet, slope: Time, letters: true}
  differences: {term: Diet, slope: Time}
  predict: {at: {Time: {from: 10, to: 70, points: 3}}, back_transform: true}
