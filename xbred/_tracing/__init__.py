"""Turn a NumPy function ``f(t, y)`` into machine code that gives the same numbers, or refuse.

A function passes through these files, of which each imports only earlier ones:

- `graph` records arithmetic on single numbers, and defines the refusal `Untraceable`.
- `primitives` lists what a graph can hold, with the derivative of each.
- `reductions` writes sums and matrix products in those primitives.
- `operations` is the table of all that ``f`` may do with ``t`` and ``y``.
- `symbols` has the stand-in for an array, which looks each operation up in that table.
- `sandbox` copies ``f`` so that it reaches only what is admitted, and can change nothing.
- `tracer` calls that copy once on symbols, which gives a `Trace`.
- `derivatives` makes the traces of the tangent and of the adjoint.
- `loops` groups the like parts of a trace into loops.
- `ufunc_loops`, `llvm` and `machine` compile those.
"""
