"""A row under a factor copula: what its known responses say of its factors, and its other responses given those."""
