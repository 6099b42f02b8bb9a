# Randomised blocks: 9 subjects try 4 stools, and each stool is compared with a control.
# Data: from the R package nlme (GPL >= 2).
data: ../data/ergostool.csv
formula: effort ~ Type + (1 | Subject)
analyses:
  differences: {term: Type, control: T1}
  variance_f: true
