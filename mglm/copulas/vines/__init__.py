"""Regular vines: their edges and trees, their arguments, their likelihood and their draws."""
