"""R: which rows are correlated, and by which pattern."""
