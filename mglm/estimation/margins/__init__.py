"""One response at a time: its specification, its likelihood, its estimators and its fitted result."""
