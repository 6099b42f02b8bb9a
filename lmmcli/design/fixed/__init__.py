"""X: the columns of the fixed effects, their coding, and what the rows leave of them."""
