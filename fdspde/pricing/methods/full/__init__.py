"""The parts of `FullPDE`."""
