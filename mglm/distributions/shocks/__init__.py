"""Shocks: all the rows of a key, such as a year, share one unobserved factor V.

A *link* ties a response's uniform U to V. What is left of it, h(U | V), is uniform and independent of V. The next
shock, the ties across rows and the row's copulas act on what is left.
"""
