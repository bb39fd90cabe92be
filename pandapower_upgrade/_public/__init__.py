"""Where the public names of each topic live."""
