"""Arguments, turned into calls and an exit status."""
