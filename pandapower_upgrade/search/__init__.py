"""The search. It knows columns, rows and costs, and nothing of grids."""
