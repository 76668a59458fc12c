"""How the size of a vector is measured.

The user's `Norm` is only a recipe. `BoundNorm` works it out for one input, as a `Weighting`, and
offers that in two forms: a `FlatMetric` for flat states without land, and a `TiledNorm` for fields
of any size and in any chunks.
"""
