"""Predictions for rows that are not in the data."""
