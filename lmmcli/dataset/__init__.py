"""A file, turned into columns, with a record of how it was read."""
