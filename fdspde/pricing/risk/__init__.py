"""Everything that is read from a finished price: its errors, Greeks, sensitivities and plots.

A `Solution` (``solution.py``) is a method's finished run, read at some spots. Each further quantity
is a function of a solution, in a module of its own, and `cached_method` keeps the costly ones with
that solution. `Result` (``result.py``) only offers them to the user, in the shape of the price. So
a new quantity needs one module and one member of `Result`.

- ``sensitivities.py`` gives the derivative in an input by its name. ``inputs.py`` lists a model's
  inputs, ``shifts.py`` moves one, and ``differences.py`` takes the finite difference.
- ``market_vega.py`` and ``model_vega.py`` give vega with and without a surface of quotes.
- ``implied.py`` gives implied volatilities, and ``profiles.py`` reads across the spots.
- ``tables.py`` and ``plots.py`` present the numbers.
"""
