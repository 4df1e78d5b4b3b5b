"""Random draws of all responses."""
