"""Kirchhoff's laws as rows of the master, for meshed grids with fixed injections."""
