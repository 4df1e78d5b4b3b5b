"""A Gaussian copula between rows that share a key."""
