"""Compile a trace into a Runge-Kutta stage, with members across the SIMD lanes.

`_kernels.traced` describes the arguments, and makes the calls. Constants stay in a table, so a
changed parameter needs no new compilation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .derivatives import Trace
from .graph import LEAVES, Untraceable
from .llvm import IN_LANES, Writer
from .loops import RESULT, SPARE, Loop, Shape, loops_of, stride_of

_POINTERS = ("state", "start", "total_in", "total_out", "next", SPARE, "base", "time")
_MOST_LINES = 150_000
_TINY_STATE, _TINY_TRACE = 8, 200  # that stay in registers from step to step
_SMALL_STATE = 16


def _kinds(shape: Shape) -> Iterator[str]:
    if isinstance(shape, str):
        yield shape
    else:
        for part in shape[1:]:
            yield from _kinds(part)


class _StageWriter(Writer):
    """Writes loops, and fills the tables that they read."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.tables: dict[str, list[Any]] = {"i32": [], "double": []}
        self._block = "entry"
        self._weight, self._reach = self.splat("%weight"), self.splat("%reach")

    def _tree(self, shape: Shape, leaves: Iterator[str]) -> str:
        if isinstance(shape, str):
            return next(leaves)
        return self.operation(shape[0], *(self._tree(part, leaves) for part in shape[1:]))

    def _entries(self, kind: str, columns: list[Array], row: str) -> list[str]:
        """One row of a table with these columns, of which equal ones are stored once."""
        distinct = {column.tobytes(): column for column in columns}
        if not distinct:
            return []
        first, pointer = len(self.tables[kind]), "indices" if kind == "i32" else "constants"
        self.tables[kind] += np.stack(list(distinct.values()), axis=1).ravel().tolist()
        start = self.place(pointer, self.value(f"mul i64 {row}, {len(distinct)}"), kind)[1:]
        found = {}
        for number, key in enumerate(distinct):
            entry = self.load(kind, self.place(start, first + number, kind))
            found[key] = (
                self.value(f"zext i32 {entry} to i64") if kind == "i32" else self.splat(entry)
            )
        return [found[column.tobytes()] for column in columns]

    def _leaf(self, kind: str, index: str) -> str:
        if kind == "base":
            return self.splat(self.load("double", self.place(kind, index)))
        return self.load(self.vector, self.place(kind, index))

    def _indices(self, offsets: list[Array], row: str) -> list[str]:
        """Worked out where they are evenly spaced: a store by table would hold up the loads."""
        strides = [stride_of(own) for own in offsets]
        uneven = [own for own, stride in zip(offsets, strides, strict=True) if stride is None]
        from_table, found = iter(self._entries("i32", uneven, row)), []
        for own, stride in zip(offsets, strides, strict=True):
            if stride is None:
                found.append(next(from_table))
            else:
                found.append(
                    self.value(f"add i64 {self.value(f'mul i64 {row}, {stride}')}, {own[0]}")
                )
        return found

    def _finish(self, target: str, slope: str, index: str) -> None:
        if target != RESULT:
            self.store(slope, SPARE, index)
            return
        start, total = self._leaf("start", index), self._leaf("total_in", index)
        self.store(self.fused(self._reach, slope, start), "next", index)
        self.store(self.fused(self._weight, slope, total), "total_out", index)

    def loop(self, loop: Loop) -> None:
        kinds, columns = [*_kinds(loop.shape), loop.target], list(loop.table.T)
        constants = [n for n, kind in enumerate(kinds) if kind == "constant"]
        fixed = [n for n in constants if (columns[n] == columns[n][0]).all()]
        varying = [n for n in constants if n not in fixed]
        indexed = [n for n in range(len(kinds)) if n not in constants]
        found = dict(
            zip(fixed, self._entries("double", [columns[n][:1] for n in fixed], "0"), strict=True)
        )
        label, row = f"loop{len(self.lines)}", "0"
        if len(loop.table) > 1:
            self.lines += [f"br label %{label}", f"{label}:"]
            row = self.value(f"phi i64 [0, %{self._block}], [%{label}.next, %{label}]")
        found |= zip(
            varying, self._entries("double", [columns[n] for n in varying], row), strict=True
        )
        offsets = [
            columns[n].astype(int) * (1 if kinds[n] == "base" else self.lanes) for n in indexed
        ]
        *indices, target = self._indices(offsets, row)
        found |= {
            n: self._leaf(kinds[n], index) for n, index in zip(indexed, indices, strict=False)
        }
        self._finish(
            loop.target, self._tree(loop.shape, map(found.__getitem__, sorted(found))), target
        )
        if len(loop.table) > 1:
            self.lines.append(f"%{label}.next = add i64 {row}, 1")
            more = self.value(f"icmp ult i64 %{label}.next, {len(loop.table)}")
            self.lines += [f"br i1 {more}, label %{label}, label %{label}.end", f"{label}.end:"]
            self._block = f"{label}.end"


def _whole_steps(trace: Trace, lanes: int, constants: list[float]) -> int:
    """Compile a loop over steps that keeps a tiny state in registers. It adds to ``constants``."""
    code, size = Writer(lanes), len(trace.results)
    fixed = {}
    for number, (name, *arguments) in enumerate(trace.operations):
        if name == "constant":
            fixed[number] = code.splat(code.load("double", code.place("constants", len(constants))))
            constants.append(arguments[0])
    shares = {n: code.splat(code.value(f"fdiv double %dt, {n}.0")) for n in (1, 2, 3, 6)}
    loaded = [code.load(code.vector, code.place("state", lanes * n)) for n in range(size)]
    begins = code.load(code.vector, "%begins")
    code.lines += ["br label %step", "step:", "%number = phi i64 [%first, %entry], [%more, %step]"]
    start = [
        code.value(f"phi {code.vector} [{v}, %entry], [%end{n}, %step]")
        for n, v in enumerate(loaded)
    ]
    state = total = start
    for elapsed, weight, reach in ((0.0, 6, 2), (0.5, 3, 2), (0.5, 3, 1), (1.0, 6, 1)):
        steps = code.value(f"fadd double {code.value('sitofp i64 %number to double')}, {elapsed}")
        time = code.operation("add", begins, code.splat(code.value(f"fmul double {steps}, %dt")))
        values = dict(fixed)
        for number, (name, *arguments) in enumerate(trace.operations):
            if name not in LEAVES:
                values[number] = code.operation(name, *(values[own] for own in arguments))
            elif name != "constant":
                values[number] = time if name == "time" else state[arguments[0]]
        slopes = [values[number] for number in trace.results]
        state = [code.fused(shares[reach], *pair) for pair in zip(slopes, start, strict=True)]
        total = [code.fused(shares[weight], *pair) for pair in zip(slopes, total, strict=True)]
    code.lines += [
        f"%end{n} = bitcast {code.vector} {v} to {code.vector}" for n, v in enumerate(total)
    ]
    code.lines.append("%more = add i64 %number, 1")
    code.lines += [
        f"br i1 {code.value('icmp slt i64 %more, %last')}, label %step, label %done",
        "done:",
    ]
    for number, value in enumerate(total):
        code.store(value, "state", str(lanes * number))
    return code.compiled(
        "ptr %state, ptr %begins, ptr %constants, i64 %first, i64 %last, double %dt, double %unused"
    )


def lanes_for(trace: Trace) -> int:
    """How many members go together. A small state needs many, to hide the wait for each result."""
    if any(name not in IN_LANES for name, *_ in trace.operations if name not in LEAVES):
        return 4
    return 16 if len(trace.results) <= _SMALL_STATE else 4


@dataclass(frozen=True)
class Stage:
    """Machine code, and the tables that it needs."""

    address: int
    indices: Array
    constants: Array
    lanes: int
    spares: int
    whole_steps: int

    @classmethod
    def of(cls, trace: Trace, lanes: int, *, linear: bool = False) -> "Stage":
        """Compile a trace."""
        (loops, spares), writer = loops_of(trace), _StageWriter(lanes)
        for loop in loops:
            writer.loop(loop)
            if len(writer.lines) > _MOST_LINES:
                raise Untraceable("has too many terms of different shapes")
        pointers = ", ".join(f"ptr %{name}" for name in (*_POINTERS, "indices", "constants"))
        address = writer.compiled(f"{pointers}, double %weight, double %reach")
        is_tiny = len(trace.results) <= _TINY_STATE and len(trace.operations) <= _TINY_TRACE
        steps = _whole_steps(trace, lanes, writer.tables["double"]) if is_tiny and not linear else 0
        tables = np.array(writer.tables["i32"], np.int32), np.array(writer.tables["double"], float)
        return cls(address, *tables, lanes, spares, steps)

    @property
    def numbers(self) -> list[int]:
        """What a kernel must know. It holds addresses, and so is valid while this object lives."""
        tables = self.indices.ctypes.data, self.constants.ctypes.data
        return [self.address, *tables, self.lanes, self.spares, self.whole_steps]
