"""Cuts for radial grids with fixed injections, at the price of a power flow each."""
