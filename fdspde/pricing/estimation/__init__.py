"""Estimate a mean to a tolerance, with a 95% bound on its error. Nothing here knows of finance.

Start with `levels`, which defines the words and the `Hierarchy` of samplers that a method provides.
From those, `estimator` builds a multilevel Monte Carlo estimate, `bounds` bounds its noise and its
biases, and `refinement` improves it round by round, with the choices in `allocation`. `moments`
sums a block of paths, and `runner` runs the blocks in parallel. A method without paths is refined
by `grid_sequence`.
"""
