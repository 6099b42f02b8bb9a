"""L: the linear functions of beta behind tests and means."""
