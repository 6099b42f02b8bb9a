# Step-down selection of random slopes and then of fixed effects.
# Data: Royal Veterinary and Agricultural University, Denmark, from the R package lmerTest (GPL >= 2).
data: ../data/carrots.csv
formula: Preference ~ sens1 + sens2 + (1 + sens1 + sens2 | Consumer) + (1 | Product)
analyses:
  step: {keep: ["(1 | Product)"]}
