"""The equation on a grid, and the solvers that take it through time.

`backward` has the solver along paths of V, and `averaged` the one on a grid in V. Both run the
loops in `sweeps`. Along paths, `march` takes the steps: `equation` builds L, B and C on a `space`,
a stepper combines them through a `step`, and `propagators` packs the result for the kernels.
"""
