"""Work that is done once for each theta: -2 log likelihood and its derivatives."""
