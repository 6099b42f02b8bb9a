"""Plots, described as data. `report` draws them."""
