"""Predictors, likelihoods of them, and the one solver. It knows no family and no copula."""
