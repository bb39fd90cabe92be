"""Dispatch down a tree of operators, with a price at every bus."""
