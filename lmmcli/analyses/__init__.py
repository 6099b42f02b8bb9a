"""A fitted model and options, turned into tables and plot descriptions: one module for each analysis."""
