"""The experiments of Giggins and Gottwald, and the report that compares them with the paper."""
