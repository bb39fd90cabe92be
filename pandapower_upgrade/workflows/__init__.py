"""A file for each public call that plans or checks."""
