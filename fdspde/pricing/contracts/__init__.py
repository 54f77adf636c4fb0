"""Contracts and payoffs, and `Terms`, the checked description of them that the methods read."""
