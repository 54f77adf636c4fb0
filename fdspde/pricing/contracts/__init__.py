"""Contracts, one a file, and their payoffs."""
