"""A contract on a grid in the spot: the nodes, the layers of its state, and its events."""
