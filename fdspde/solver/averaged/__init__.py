"""The averaged equation: the PDE that the mean of ``u`` given V obeys, on a grid in x and V."""
