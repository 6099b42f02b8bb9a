"""Warnings about how the data were read, and about models that do not suit them."""
