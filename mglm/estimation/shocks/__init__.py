"""Estimates shocks, in their order and with the margins held fixed, and then the dependence of what they leave."""
