"""Market data: curves, Black-Scholes conventions, and the volatility surface with its fit.

A `VolSurface` is fitted in these steps, each with a file of its own:

1. `quotes` reads and sorts the quotes, and `quote_checks` looks for wrong units.
2. `surface_scales` measures how wide the smile is at each expiry.
3. `vol_spline` lays a spline for the local volatility over that region.
4. `surface_fit` chooses the spline's parameters. It calls the Gauss-Newton iteration in `fitting`,
   which prices the quotes through `spline_pricer` and `dupire`.
5. `smiles` gives the implied volatility of the result at any maturity and strike.

Before those steps, `chain` turns an option chain's prices into quotes, and `deltas` does the same
for the FX market's quotes by delta.
"""
