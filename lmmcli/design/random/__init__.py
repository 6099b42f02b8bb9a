"""Z: the random terms, and the relationships between their levels."""
