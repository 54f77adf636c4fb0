"""What is learned of a model and a contract before any grid is laid out."""
