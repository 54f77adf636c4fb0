"""Asset models, one a file."""
