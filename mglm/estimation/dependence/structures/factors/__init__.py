"""How a factor copula is chosen, fitted and scored.

A *link* is the pair copula of one response and one factor. A *cell* is one row at one value of each of the factors that
a response has. Parameters are on the *free scale*, where each one's range is the whole line.
"""
