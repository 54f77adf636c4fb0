"""The PDE in x and V that the mean of ``u`` given V obeys, solved on a grid in both."""
