"""One response at a time: its specification, its distribution, its likelihood and its estimators."""
