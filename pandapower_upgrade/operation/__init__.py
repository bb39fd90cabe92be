"""How a given grid runs."""
