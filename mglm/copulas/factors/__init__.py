"""Unobserved factors. A response is tied to a factor by a pair copula, which is called its *link*.

The response's uniform is a link's first argument, and the factor is its second.
"""
