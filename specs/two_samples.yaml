# Two samples with unequal variances: Welch's t test.
# Data: synthetic, with the moments of example 2 in chapter 220 of the NCSS manual.
data: ../data/two_sample.csv
formula: Response ~ Treatment
residual: {by: Treatment}  # without this line, it is the pooled t test
analyses:
  differences: {term: Treatment}
