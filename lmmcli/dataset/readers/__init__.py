"""One reader for each family of formats. Each hands over a Sheet."""
