"""Files and other libraries' tables, read into blocks by one rule for text."""
