"""The Benders loop, its stopping rules and its progress."""
