"""pandapower's standard controllers as arrays."""
