"""What a fit checks of itself: that its estimates exist, its family fits and its means are plausible."""
