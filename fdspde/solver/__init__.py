"""The equation on a grid, and the solvers that take it through time."""
