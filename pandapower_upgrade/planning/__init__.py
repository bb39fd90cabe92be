"""The search for the cheapest plan, and its results."""
