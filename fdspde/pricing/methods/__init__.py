"""Pricing methods, each of which turns Brownian increments into one value a path."""
