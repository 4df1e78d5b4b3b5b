"""Estimates a Gaussian copula between rows that share a key, such as the years of one policy.

A *group* is all the rows of one key. R is the matrix of correlations between the normal scores within a row. Between
two rows of a group the correlations are a matrix B if the rows are exchangeable, and R·ρ^lag under ar1.
"""
