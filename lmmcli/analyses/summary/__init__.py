"""The tables that every result has."""
