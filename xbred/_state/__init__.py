"""From Datasets to fields and flat states and back: layouts, land and further arguments."""
