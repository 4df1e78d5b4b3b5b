"""The terms of contracts, as users write them, and their prices."""
