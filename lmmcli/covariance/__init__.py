"""Parameters, turned into a small covariance matrix and its derivatives."""
