"""A fitted model as a joint distribution on rows. Every output is an operation on it."""
