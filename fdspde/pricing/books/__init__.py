"""Price many trades on one model, and add up their values and their risk.

- ``book.py`` has the `Book` that a user writes.
- ``bundles.py`` chooses the trades that gain from one solve together, and solves them.
- ``tasks.py`` spreads the bundles over workers, and ``naming.py`` names a trade that fails.
- ``result.py`` adds the trades up.
"""
