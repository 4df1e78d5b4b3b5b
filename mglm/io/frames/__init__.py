"""Frames as sources: those of pandas, Arrow and Dask."""
