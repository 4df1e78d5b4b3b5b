"""One response at a time: its design, its table of cells, the closed form, and scoring steps."""
