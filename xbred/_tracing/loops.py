"""Cut a trace into small trees, and group those of one shape into loops over a table."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, TypeAlias

import numpy as np

from .._kernels.arrays import Array
from .derivatives import Trace
from .graph import LEAVES

Shape: TypeAlias = Any  # the kind of a leaf, or an operation's name followed by shapes

SPARE = "spare"  # a value that is needed again, or that ends a large tree
RESULT = "result"
_MOST_LEAVES = 24
_WIDEST_STENCIL = 3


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
    level: int  # how many spare values must be worked out before it, one after the other


def _uses(trace: Trace) -> Counter[int]:
    """How often each operation is needed on the way to the results."""
    uses = Counter(trace.results)
    for number in reversed(range(len(trace.operations))):
        operation = trace.operations[number]
        if number in uses and operation[0] not in LEAVES:
            for argument in operation[1:]:
                uses[argument] += 1
    return uses


def stride_of(column: Array) -> int | None:
    """The step from each index to the next, if there is just one."""
    steps = np.diff(column)
    return None if (steps != steps[:1]).any() else int(steps[0]) if steps.size else 0


def _peeled(loop: Loop) -> list[Loop]:
    """A loop without the trees at its ends where a stencil wraps round, and those on their own."""
    count, edge = len(loop.table), _WIDEST_STENCIL
    if count < 8 * edge:
        return [loop]
    even = [column for column in loop.table.T if stride_of(column[edge:-edge]) is not None]
    head = min(n for n in range(edge + 1) if all(stride_of(c[n:-edge]) is not None for c in even))
    tail = max(
        n
        for n in range(count - edge, count + 1)
        if all(stride_of(c[head:n]) is not None for c in even)
    )
    cuts = sorted({*range(head + 1), *range(tail, count + 1)})
    return [replace(loop, table=loop.table[first:last]) for first, last in pairwise(cuts)]


def loops_of(trace: Trace) -> tuple[list[Loop], int]:
    """Loops that give the results when run in order, and the number of spare values."""
    uses, trees, spares = _uses(trace), dict[int, _Tree](), list[_Tree]()

    def set_aside(tree: _Tree) -> _Tree:
        spares.append(tree)
        return _Tree(SPARE, (len(spares) - 1,), tree.level + 1)

    for number in sorted(uses):
        name, *arguments = trace.operations[number]
        if name in LEAVES:
            trees[number] = _Tree(name, tuple(arguments), 0)
            continue
        parts = [trees[argument] for argument in arguments]
        if sum(len(part.leaves) for part in parts) > _MOST_LEAVES:
            parts = [set_aside(part) if len(part.leaves) > 4 else part for part in parts]
        tree = _Tree(
            (name, *(part.shape for part in parts)),
            sum((part.leaves for part in parts), ()),
            max(part.level for part in parts),
        )
        trees[number] = set_aside(tree) if uses[number] > 1 else tree

    groups = defaultdict(list)
    for index, tree in sorted(enumerate(spares), key=lambda item: item[1].level):
        groups[tree.level, tree.shape, SPARE].append((*tree.leaves, index))
    for index, number in enumerate(trace.results):
        groups[-1, trees[number].shape, RESULT].append((*trees[number].leaves, index))
    # A loop runs in order, so a chain of equal trees, as in a running sum, is one loop too.
    loops = [
        Loop(shape, target, np.array([row for key in keys for row in groups[key]], float))
        for (shape, target), keys in groupby(groups, lambda key: key[1:])
    ]
    return [part for loop in loops for part in _peeled(loop)], len(spares)
