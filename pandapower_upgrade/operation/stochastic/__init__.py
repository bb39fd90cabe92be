"""Dispatch in two stages, under weighted scenarios."""
