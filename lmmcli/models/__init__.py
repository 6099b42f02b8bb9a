"""Candidate models on one set of rows: their designs, their fits, and their parameters in the user's terms."""
