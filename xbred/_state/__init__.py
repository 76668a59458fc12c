"""From Datasets to matrices and back: layouts, land, blocks and random streams."""
