"""Sources hand over their cells as they hold them. Here one rule says what each column is, and totals are found."""
