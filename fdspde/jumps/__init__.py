"""Jumps of X: one law a file, and what a solver or a simulation makes of any law."""
