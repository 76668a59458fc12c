"""What the filter and the scores both know about observations.

`tables` reads them as rows with positions and times, and `interpolation` takes a grid to them.
"""
