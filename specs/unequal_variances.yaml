# Groups that differ in their variances, both between and within subjects.
# Data: growth of boys and girls, from the R package nlme (GPL >= 2).
data: ../data/orthodont.csv
formula: distance ~ Sex * age + (1 | gr(Subject, by = Sex))
residual: {by: Sex}
ddf: kenward-roger
analyses:
  anova: {at: {age: 11}}
  differences: {term: Sex, at: {age: [8, 11, 14]}, family: all}
