"""A grid in several spots, for both PDE methods.

`contract` puts the terms on the grid, with the cell averages of `averages` and the barriers of
`boxes`. `march` takes the time steps of a `MultiAsset`.
"""
