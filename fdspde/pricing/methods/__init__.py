"""The pricing methods. Each reads a contract's terms, and none its type.

A price passes through these modules in turn:

1. `problem` describes what is priced, with the model rewritten by `frame`.
2. `survey` learns the model's scales and the contract's states and levels.
3. A `method.Method` lays out a `plan.Plan`, and starts a run on it. The methods are `mixed_pde`,
   `full_pde`, `full_monte_carlo` and `mixing_solution`. Those that draw paths share `sampling`.
4. `audit` checks a grid's price by simulation, if that price rests on a trial.

`grid` puts a contract on a grid in the spot, for the sweeps in `mixed` and `full`. `simulation`
runs a contract along simulated spots.
"""
