"""Estimate a mean to a tolerance, with a 95% bound on its error. Nothing here knows of finance.

A method that draws paths provides a `Hierarchy` of samplers (`levels`). From those, `estimator`
builds a multilevel Monte Carlo estimate, `bounds` bounds its noise and its biases, and `refinement`
improves it round by round, with the choices in `allocation`. `moments` is what a block of paths
returns, and `runner` runs the blocks in parallel. A method without paths is refined by
`grid_sequence`.
"""
