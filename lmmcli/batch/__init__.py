"""A spec, turned into results."""
