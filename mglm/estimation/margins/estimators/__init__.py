"""The estimators of one GLM: its starts, the closed form, scoring, and what to do where no maximum exists."""
