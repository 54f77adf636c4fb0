"""The pricing methods. Each reads a contract's terms, and none its type."""
