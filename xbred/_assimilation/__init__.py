"""Data assimilation with the ensemble transform Kalman filter.

`etkf` makes one analysis, through `analysis`. `assimilate` cycles, through `schedule` and
`cycling`. Both read their observations with `observations`, and update plain arrays with `filter`.
A "column" is one value of the flat state, in all members, unless it is a column of a table.
"""
