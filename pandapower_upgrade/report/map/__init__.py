"""The map of a grid: what it shows (`views`), as a figure (`still`), and in the browser (`live`)."""
