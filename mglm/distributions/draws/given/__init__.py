"""Random draws of some responses, given the others."""
