"""Market data and its conventions: curves, leverage tables, Black-Scholes."""
