"""The model frame: the one way in for data."""
