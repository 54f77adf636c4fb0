"""How a model's NumPy functions become the weights of operators."""
