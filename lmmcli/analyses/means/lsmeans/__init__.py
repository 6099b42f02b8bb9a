"""LS-means and slopes."""
