"""Power-flow models of one `Problem`: arrays in, arrays out."""
