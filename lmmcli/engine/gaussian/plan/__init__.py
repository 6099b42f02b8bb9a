"""Work that is done once for a model, whatever its response and its parameters."""
