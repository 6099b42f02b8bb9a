"""The distributions of a response other than the normal: their links, log densities, moments and draws."""
