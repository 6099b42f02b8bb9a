"""A spec and its data, turned into the rows and values of each result."""
