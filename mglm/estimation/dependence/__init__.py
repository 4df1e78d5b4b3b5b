"""The second stage: a copula on the margins' intervals, its selection, the joint fit, and ties across rows."""
