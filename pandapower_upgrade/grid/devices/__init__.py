"""Converters, DC grids, STATCOMs, SVCs and distributed energy resources."""
