"""What lives on the net: options, constraints and scenarios, and their validation."""
