"""The mean of any term on each row, by numerical integration."""
