"""A fit as a base rate and tables of relativities, and its export."""
