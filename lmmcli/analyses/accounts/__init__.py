"""What each analysis tells a reader: its sentences in the methods paragraph, and its tables with their notes."""
