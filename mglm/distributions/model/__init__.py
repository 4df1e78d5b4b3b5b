"""A model with values for all its parameters, before it meets any rows."""
