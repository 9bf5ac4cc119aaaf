"""N^-1, the weight of the data."""
