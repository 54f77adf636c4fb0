"""Fit the leverage of a model to a surface."""
