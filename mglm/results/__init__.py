"""The results that users get: immutable, and readable when printed. A fit keeps no rows of data."""
