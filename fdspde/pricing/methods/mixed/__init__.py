"""The sweeps of the mixed Monte-Carlo PDE method, and their regressions."""
