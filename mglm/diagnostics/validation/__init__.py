"""Scores on held-out rows, folds, and the comparison of two fits."""
