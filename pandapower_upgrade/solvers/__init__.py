"""Thin wrappers that turn each solver's outcome into a status and a safe bound."""
