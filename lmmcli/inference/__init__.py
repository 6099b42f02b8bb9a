"""A fit and a matrix L, turned into t and F tests, adjusted for multiplicity."""
