"""Sizes past which lmmcli refuses at once, instead of running out of memory or time later."""

SPEC_BYTES = 1_000_000
SPEC_VALUES = 200_000  # after YAML aliases are expanded
NESTING = 40  # of a spec, a formula or an expression
TERMS = 2_000  # after * and ^ are expanded
FIXED_COLUMNS = 3_000
RANDOM_COLUMNS = 40  # of one unstructured random term
STRUCTURED_COLUMNS = 200  # of any other random term
COVARIANCE_PARAMETERS = 1_000
TIMES = 1_000  # of a residual pattern that has parameters for each
CORRELATED_ROWS = 6_000  # of one subject or field
RELATED_LEVELS = 10_000  # of a relationship matrix
ANIMALS = 1_000_000  # of a pedigree
VISITS = 60  # of a trial whose dropout is described or imputed
CATEGORIES = 50  # of an ordinal response
QUADRATURE_POINTS = 101  # in each dimension
QUADRATURE_COLUMNS = 3  # of the random effects of one group
QUADRATURE_NODES = 10_000  # in all dimensions together
ARMA_ORDER = 12
SUM_PARTS = 5
ENGINE_BYTES = 16e9  # the estimated peak of a fit
CELL_BYTES = 1_000  # of a cell in a column that the model uses
UNPACKED_BYTES = 1_000_000_000  # of a compressed file or a workbook
SHEET_CELLS = 12_000_000  # of a worksheet, from A1 to its last value; each takes over 100 bytes while it is read
CELLS = 200_000_000  # of a Parquet, sas7bdat, SPSS or Stata table, or of text that is not a plain rectangle
TABLE_ROWS = 2_000_000  # of means, differences, matrices and correlations between responses
