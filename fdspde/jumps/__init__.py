"""Compound Poisson jumps of the spot.

`base` has the abstract law, and `merton` and `kou` the built-in ones. `table` turns any law into a
discrete one, which is all that the methods read, and `flow` applies that to values on a grid.
"""
