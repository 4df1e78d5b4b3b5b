"""What a column is. Sources hand over their cells as they hold them, and one rule reads those from all of them."""
