"""What is minimised, and what a selection is worth by that measure."""
