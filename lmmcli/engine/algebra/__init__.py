"""The crossed random terms, and the two factors of M. Every family of responses uses these."""
