"""Drivers: paths of the auxiliary process V and of the Brownian motion B behind it."""
