# A variety trial with a spatial trend: AR1 x AR1 residuals over the columns and rows of the field.
# Data: wheat at Slate Hall Farm (Gilmour, Cullis and Verbyla), from the R package agridat (MIT).
data: ../data/gilmour_slatehall.csv
formula: yield ~ gen + row + (1 | factor(row)) + (1 | factor(col))
residual:
  product: [{structure: ar1, time: col}, {structure: ar1, time: row}]
ddf: kenward-roger
analyses:
  compare:
    models:
      no spatial pattern: {residual: independent}
output:
  plots: {which: [means, residual_map, variogram, residual_autocorrelation]}
