"""Random planning problems, and a judge that solves them by trying every selection. See `brute_force.py`."""
