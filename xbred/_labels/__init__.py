"""What labels and attributes say: roles of dimensions, variables, times and units."""
