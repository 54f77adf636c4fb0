"""The equation of the mean of ``u`` given V, on a grid in V too."""
