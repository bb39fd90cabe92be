"""Bounds by dynamic programming, for grids whose wiring is a choice. There the cuts alone are weak."""
