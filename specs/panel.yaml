# A sensory panel, from its workbook to one document: the products, their map, and the assessors.
# Data: simulated. Run it with: --format docx --out results
data: ../data/chocolate.xlsx
responses: [Cocoa..Sticky]
formula: ~ Product + (1 | Assessor) + (1 | Assessor:Product)
analyses:
  lsmeans: {letters: tukey}
  scaling: {assessor: Assessor}
  panel: {assessor: Assessor, product: Product}
  map: {term: Product}
report:
  title: Chocolate panel
  author: Sensory laboratory
  decimals: 1
  details: false
