"""Results, turned into text, CSV, JSON, HTML and plots. Writers know tables, not statistics."""
