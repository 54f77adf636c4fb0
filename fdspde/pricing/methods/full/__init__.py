"""The parts of `FullPDE`, which solves one PDE on a grid in the spot and in V.

`planning` chooses the axes and the times, and `mesh` builds them at one level. `backward` and
`forward` solve on a mesh, with the time steps of `steps`. `run` refines and extrapolates.
"""
