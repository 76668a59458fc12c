"""Cut a trace into small trees, and group those of one shape into loops over a table.

A model of 10,000 variables has few kinds of equations. One loop for each kind keeps the code
short, where one line for each node would take minutes to compile.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, TypeAlias

import numpy as np

from .._kernels.arrays import Array
from .graph import LEAVES, Trace

Shape: TypeAlias = Any  # the kind of a leaf, or a primitive's name followed by shapes

SPARE = "spare"  # a value that is stored, since it is needed again or ends a large tree
RESULT = "result"
_MOST_LEAVES = 24  # so that a tree fits the registers
_FEW_LEAVES = 4  # a tree this small is not worth storing
_DEEPEST_TREE = 32  # trees are written by recursion
_WIDEST_STENCIL = 3
_SHORTEST_TO_PEEL = 8 * _WIDEST_STENCIL


@dataclass(frozen=True)
class Loop:
    """Trees of one shape.

    Attributes
    ----------
    target : `SPARE` or `RESULT`.
    table : (tree, column): the index or the value of each leaf, and last the index of the target.
    """

    shape: Shape
    target: str
    table: Array


@dataclass(frozen=True, slots=True)
class _Tree:
    shape: Shape
    leaves: tuple[float, ...]
    level: int = 0  # how many spare values must be worked out before it, one after the other
    depth: int = 0


def stride_of(column: Array) -> int | None:
    """The step from each index to the next, if there is just one."""
    with np.errstate(all="ignore"):  # a column of constants may hold infinities
        steps = np.diff(column)
    if (steps != steps[:1]).any() or not np.isfinite(steps).all():
        return None
    return int(steps[0]) if steps.size else 0


def _peeled(loop: Loop) -> list[Loop]:
    """Split off the trees at the ends of a loop, where a stencil wraps round.

    The indices of the rest are then evenly spaced, and need no table.
    """
    count, edge = len(loop.table), _WIDEST_STENCIL
    if count < _SHORTEST_TO_PEEL:
        return [loop]
    even = [column for column in loop.table.T if stride_of(column[edge:-edge]) is not None]

    def is_even(first: int, last: int) -> bool:
        return all(stride_of(column[first:last]) is not None for column in even)

    head = min(n for n in range(edge + 1) if is_even(n, count - edge))
    tail = max(n for n in range(count - edge, count + 1) if is_even(head, n))
    cuts = sorted({*range(head + 1), *range(tail, count + 1)})
    return [replace(loop, table=loop.table[first:last]) for first, last in pairwise(cuts)]


def _trees_of(trace: Trace) -> tuple[list[_Tree], list[_Tree]]:
    """The trees of the spare values, and those of the results."""
    uses, trees, spares = trace.uses(), dict[int, _Tree](), list[_Tree]()

    def set_aside(tree: _Tree) -> _Tree:
        spares.append(tree)
        return _Tree(SPARE, (len(spares) - 1,), tree.level + 1)

    for number in sorted(uses):
        name, *arguments = trace.nodes[number]
        if name in LEAVES:
            leaf = float.fromhex(arguments[0]) if name == "constant" else arguments[0]
            trees[number] = _Tree(name, (leaf,))
            continue
        parts = [trees[argument] for argument in arguments]
        if sum(len(part.leaves) for part in parts) > _MOST_LEAVES:
            parts = [set_aside(part) if len(part.leaves) > _FEW_LEAVES else part for part in parts]
        tree = _Tree(
            shape=(name, *(part.shape for part in parts)),
            leaves=sum((part.leaves for part in parts), ()),
            level=max(part.level for part in parts),
            depth=1 + max(part.depth for part in parts),
        )
        trees[number] = set_aside(tree) if uses[number] > 1 or tree.depth >= _DEEPEST_TREE else tree
    return spares, [trees[number] for number in trace.results]


def loops_of(trace: Trace) -> tuple[list[Loop], int]:
    """Loops that give the results when run in order, and the number of spare values."""
    spares, results = _trees_of(trace)
    rows = defaultdict(list)
    for index, tree in sorted(enumerate(spares), key=lambda item: item[1].level):
        rows[tree.level, tree.shape, SPARE].append((*tree.leaves, index))
    for index, tree in enumerate(results):
        rows[-1, tree.shape, RESULT].append((*tree.leaves, index))
    # A loop runs in order, so a chain of equal trees, as in a running sum, is one loop too.
    loops = [
        Loop(shape, target, np.array([row for key in keys for row in rows[key]], float))
        for (shape, target), keys in groupby(rows, lambda key: key[1:])
    ]
    return [part for loop in loops for part in _peeled(loop)], len(spares)
