"""Differences of LS-means."""
