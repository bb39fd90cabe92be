"""Which lines to keep in service, and where to open a grid that is run radially."""
