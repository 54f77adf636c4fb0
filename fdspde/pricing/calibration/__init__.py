"""Fit a model's own parameters, or its leverage, to a surface.

For the parameters, `parameter_fit` calls `parameter_search`. That moves the `free_parameters`, and
compares the prices of `quote_pricer` with those of a `quote_sample`.

For the leverage, `calibrator` calls `rounds`, which repeats two steps:

1. `projector` runs the forward sweeps of `projection`. They give the mean of the model's variance
   given the spot, under the present leverage.
2. `leverage_fit` prices the vanillas from that mean by Dupire's equation, and fits a better
   leverage to it.

`calibration` is the result, `diagnosis` explains a miss, and `fitted_leverage` repeats the fit on
shifted quotes for a vega.
"""
