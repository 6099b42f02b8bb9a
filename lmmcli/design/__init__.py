"""Columns and terms, turned into X, random effects, hypotheses and reference grids."""
