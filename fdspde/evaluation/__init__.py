"""How a model's NumPy functions become the weights of operators.

Start from `evaluation`, which gives a model's coefficients at one time, on all nodes and paths. The
weights are sums of terms ``f(node) * g(path)`` (`coefficients`), which the kernels take without
multiplying them out. They come from `reading`, which calls the model and checks what it returns.

Users write ordinary NumPy code, for one time step. Three kinds of stand-in argument make such code
fast. Each falls back on ordinary arguments when the code does something that it cannot follow.

=============  ===========================  =======================================================
Module         Stands in for                Purpose
=============  ===========================  =======================================================
`tracing`      a model's ``x`` and ``v``    keep a product of a node and a path factor apart
`probing`      any argument, mostly ``t``   show that a function does not read the argument
`stepwise`     the values in a `Step`       run a stepper's formula once for many steps
=============  ===========================  =======================================================

`batches` supplies the coefficients for such a run of many steps. `separability` finds out whether a
model may use its driver's integrals over a step. `overrides` uses `probing` to tell whether a
subclass changes a built-in method.
"""
