"""Surfaces, models and contracts as JSON files. The manual's page on storage has the format.

`files` has :func:`save` and :func:`load`, and what surrounds a file's content. `values` turns
objects into plain data and back. Most are stored as their constructor's arguments; `fits` has the
two that are not, a fitted surface and a calibrated leverage.
"""
