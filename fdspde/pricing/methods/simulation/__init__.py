"""Simulated spots, and the cash flows of a contract along them."""
