"""How much can connect, and what more would cost."""
