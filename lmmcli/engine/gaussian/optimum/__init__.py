"""Where the search starts, which of its ends is best, and whether that can be trusted."""
