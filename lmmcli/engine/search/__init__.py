"""The search for the theta at which -2 log likelihood is lowest."""
