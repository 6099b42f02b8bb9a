"""The opening of a report on several results."""
