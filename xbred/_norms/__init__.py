"""How the size of a vector is measured."""
