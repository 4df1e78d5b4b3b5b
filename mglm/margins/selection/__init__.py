"""Tests and selection of terms, from fits with subsets of them."""
