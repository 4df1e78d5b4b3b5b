"""Formulas and expressions. Text is parsed into a small tree, and never run as Python."""
