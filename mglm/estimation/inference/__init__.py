"""What can be said of a fit: its errors, tests of its terms, and whether its family suits the data."""
