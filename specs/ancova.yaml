# Analysis of covariance: growth of fish by food and hormone, allowing for their length.
# Data: the 12 rows printed in chapter 220 of the NCSS manual.
data: ../data/fish.csv
formula: Wtdiff ~ Food + Hormone + Length
factors:
  Hormone: {levels: [None, Low, High]}
analyses:
  lsmeans: {at: {Length: [5.5]}}
  differences: {term: Food}
