"""A family on particular rows: whole, truncated, or through a table that serves them all."""
