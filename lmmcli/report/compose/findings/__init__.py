"""A few plain sentences that open a report. Fixed rules make them from the tables."""
