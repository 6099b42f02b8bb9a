"""Work that is done once for a fit: residuals, influence and simulation."""
