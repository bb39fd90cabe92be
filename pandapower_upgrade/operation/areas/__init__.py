"""Operators who keep their grids to themselves, and still reach the joint optimum."""
