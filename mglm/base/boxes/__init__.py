"""The likelihood on boxes, from a cdf or from a generator."""
