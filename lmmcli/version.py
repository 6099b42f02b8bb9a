"""The version, apart from the package so that every layer may import it."""

__version__ = "1.1.0"
