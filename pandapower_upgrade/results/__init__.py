"""`Plan`, its file, and its wording."""
