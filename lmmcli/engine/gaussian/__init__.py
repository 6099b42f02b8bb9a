"""The fit of a Gaussian response, whose likelihood is exact."""
