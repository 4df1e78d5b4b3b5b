"""Draws of a book: its parameters, its shocks, its claims and its contracts."""
