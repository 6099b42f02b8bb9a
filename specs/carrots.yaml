# Preference mapping: each consumer has slopes of their own, crossed with products.
# Data: Royal Veterinary and Agricultural University, Denmark, from the R package lmerTest (GPL >= 2).
data: ../data/carrots.csv
formula: Preference ~ sens1 + sens2 + (1 + sens1 + sens2 | Consumer) + (1 | Product)
ddf: kenward-roger
analyses:
  ranova: true
