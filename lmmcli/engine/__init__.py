"""A design, turned into a fit. The symbols are those of docs/methods.md."""
