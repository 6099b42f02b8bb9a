# A variety trial in an alpha design: predicted means of random varieties, their LSD and the heritability.
# Data: John and Williams' oats, from the R package agridat.
data: ../data/john_alpha.csv
formula: yield ~ rep + (1 | gen) + (1 | rep:block)
analyses:
  lsmeans: {terms: gen, sed: true}
  heritability: {group: gen}
