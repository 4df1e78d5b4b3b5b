"""Tables and figures that show how well a model fits."""
