"""Compiled loops on plain arrays. Nothing here knows a scheme or a model."""
