"""Grids in space and in time, and how to put a function with kinks on them."""
