"""Formula and expression text, turned into terms and syntax trees."""
