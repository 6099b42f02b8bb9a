# Check-all-that-apply: which words consumers tick for each product, with a map.
# Data: simulated. Run it with: --format html --out results
data: ../data/yoghurts.csv
responses: [creamy..bland]
formula: ~ product + (1 | consumer)
family: binomial
quadrature: 15
analyses:
  lsmeans: {letters: tukey}
  map: {term: product}
report:
  title: Six yoghurts, as 90 consumers describe them
  decimals: 2
  details: false
