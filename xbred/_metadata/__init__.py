"""What names and attributes say: roles of dimensions, state variables, units and packing."""
