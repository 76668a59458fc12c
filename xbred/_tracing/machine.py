"""Compile a trace into a Runge-Kutta stage, with members across the SIMD lanes.

`_kernels.traced` describes the arguments, and makes the calls. Constants stay in a table, so a
changed parameter needs no new compilation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .graph import LEAVES, Trace, Untraceable
from .llvm import INLINED, Writer
from .loops import RESULT, SPARE, Loop, Shape, loops_of, stride_of

_POINTERS = ("state", "start", "total_in", "total_out", "next", SPARE, "base", "time")
_MOST_LINES = 150_000  # more would take LLVM too long
_TINY_STATE, _TINY_TRACE = 8, 200  # these stay in registers from step to step
_SMALL_STATE = 16
# For each stage: its time in steps, and what dt is divided by for its weight and for its reach.
_STAGES = ((0.0, 6, 2), (0.5, 3, 2), (0.5, 3, 1), (1.0, 6, 1))


def _leaf_kinds(shape: Shape) -> Iterator[str]:
    if isinstance(shape, str):
        yield shape
    else:
        for part in shape[1:]:
            yield from _leaf_kinds(part)


class _StageWriter(Writer):
    """Writes loops, and fills the tables of indices and of constants that they read."""

    def __init__(self, lanes: int, exact: bool) -> None:
        super().__init__(lanes, exact)
        self.tables: dict[str, list[Any]] = {"indices": [], "constants": []}
        self._block = "entry"
        self._weight, self._reach = self.splat("%weight"), self.splat("%reach")

    def _tree(self, shape: Shape, leaves: Iterator[str]) -> str:
        if isinstance(shape, str):
            return next(leaves)
        return self.primitive(shape[0], *(self._tree(part, leaves) for part in shape[1:]))

    def _from_table(self, table: str, columns: dict[int, Array], row: str) -> dict[int, str]:
        """Add columns to a table, equal ones only once, and read one row of them."""
        distinct = {column.tobytes(): column for column in columns.values()}
        if not distinct:
            return {}
        first, kind = len(self.tables[table]), "i32" if table == "indices" else "double"
        self.tables[table] += np.stack(list(distinct.values()), axis=1).ravel().tolist()
        start = self.address(f"%{table}", self.value(f"mul i64 {row}, {len(distinct)}"), kind)
        entries = {}
        for number, key in enumerate(distinct):
            entry = self.load(kind, self.address(start, first + number, kind))
            is_index = table == "indices"
            entries[key] = self.value(f"zext i32 {entry} to i64") if is_index else self.splat(entry)
        return {position: entries[column.tobytes()] for position, column in columns.items()}

    def _indices(self, offsets: dict[int, Array], row: str) -> dict[int, str]:
        """Evenly spaced indices are computed, since a store by table would hold up the loads."""
        strides = {position: stride_of(column) for position, column in offsets.items()}
        uneven = {position: offsets[position] for position in offsets if strides[position] is None}
        indices = self._from_table("indices", uneven, row)
        for position, stride in strides.items():
            if stride is not None:
                distance = self.value(f"mul i64 {row}, {stride}")
                indices[position] = self.value(f"add i64 {distance}, {offsets[position][0]}")
        return indices

    def _read(self, kind: str, index: str) -> str:
        address = self.address(f"%{kind}", index)
        if kind == "base":  # all lanes share it
            return self.splat(self.load("double", address))
        return self.load(self.vector, address)

    def _write(self, target: str, value: str, index: str) -> None:
        if target != RESULT:
            self.store(value, self.address(f"%{SPARE}", index))
            return
        start, total = self._read("start", index), self._read("total_in", index)
        self.store(self.multiply_add(self._reach, value, start), self.address("%next", index))
        self.store(self.multiply_add(self._weight, value, total), self.address("%total_out", index))

    def loop(self, loop: Loop) -> None:
        """Write a loop. One of a single tree is written as straight code."""
        kinds, rows = [*_leaf_kinds(loop.shape), loop.target], len(loop.table)
        fixed, varying, offsets = {}, {}, {}
        for position, (kind, column) in enumerate(zip(kinds, loop.table.T, strict=True)):
            if kind != "constant":
                offsets[position] = column.astype(int) * (1 if kind == "base" else self.lanes)
            elif column.tobytes() == column[:1].tobytes() * rows:  # bytes tell 0.0 from -0.0
                fixed[position] = column[:1]
            else:
                varying[position] = column

        leaves = self._from_table("constants", fixed, "0")
        label, row = f"loop{len(self.lines)}", "0"
        if rows > 1:
            self.lines += [f"br label %{label}", f"{label}:"]
            row = self.value(f"phi i64 [0, %{self._block}], [%{label}.next, %{label}]")
        leaves |= self._from_table("constants", varying, row)
        indices = self._indices(offsets, row)
        target = indices.pop(len(kinds) - 1)
        leaves |= {n: self._read(kinds[n], indices[n]) for n in sorted(indices)}
        value = self._tree(loop.shape, (leaves[position] for position in sorted(leaves)))
        self._write(loop.target, value, target)
        if rows > 1:
            self.lines.append(f"%{label}.next = add i64 {row}, 1")
            more = self.value(f"icmp ult i64 %{label}.next, {rows}")
            self.lines += [f"br i1 {more}, label %{label}, label %{label}.end", f"{label}.end:"]
            self._block = f"{label}.end"


class _StepsWriter(Writer):
    """Writes a loop over whole steps, which keeps a tiny state in registers."""

    def __init__(self, trace: Trace, lanes: int, exact: bool, constants: list[float]) -> None:
        """Load the constants of the trace, which are appended to the table ``constants``."""
        super().__init__(lanes, exact)
        self._trace, self._needed = trace, sorted(trace.uses())
        self._loaded_constants = {}
        for number in self._needed:
            if trace.nodes[number][0] == "constant":
                address = self.address("%constants", len(constants))
                self._loaded_constants[number] = self.splat(self.load("double", address))
                constants.append(float.fromhex(trace.nodes[number][1]))

    def _share_of_dt(self, divisor: int) -> str:
        if self.exact:  # the plain steps multiply dt by a rounded 1/6
            inverse = self.value(f"fdiv double 1.0, {divisor}.0")
            return self.splat(self.value(f"fmul double %dt, {inverse}"))
        return self.splat(self.value(f"fdiv double %dt, {divisor}.0"))

    def _time(self, begins: str, fraction: float) -> str:
        """``begins + (step + fraction) * dt``, which is never fused."""
        steps = self.value(f"fadd double {self.value('sitofp i64 %step to double')}, {fraction}")
        elapsed = self.splat(self.value(f"fmul double {steps}, %dt"))
        return self.value(f"fadd {self.vector} {begins}, {elapsed}")

    def _slopes(self, time: str, state: list[str]) -> list[str]:
        values = dict(self._loaded_constants)
        for number in self._needed:
            name, *arguments = self._trace.nodes[number]
            if name not in LEAVES:
                values[number] = self.primitive(name, *(values[n] for n in arguments))
            elif name != "constant":
                values[number] = time if name == "time" else state[arguments[0]]
        return [values[number] for number in self._trace.results]

    def steps(self) -> int:
        """Write and compile the steps ``first`` to ``last``, which change ``state`` in place."""
        vector, size = self.vector, len(self._trace.results)
        shares = {divisor: self._share_of_dt(divisor) for divisor in (1, 2, 3, 6)}
        addresses = [self.address("%state", self.lanes * index) for index in range(size)]
        loaded = [self.load(vector, address) for address in addresses]
        begins = self.load(vector, "%begins")
        self.lines += [
            "br label %loop",
            "loop:",
            "%step = phi i64 [%first, %entry], [%more, %loop]",
        ]
        start = [
            self.value(f"phi {vector} [{value}, %entry], [%end{index}, %loop]")
            for index, value in enumerate(loaded)
        ]
        state, total = start, ["zeroinitializer"] * size if self.exact else start
        for fraction, weight, reach in _STAGES:
            slopes = self._slopes(self._time(begins, fraction), state)
            state = [self.multiply_add(shares[reach], *p) for p in zip(slopes, start, strict=True)]
            total = [self.multiply_add(shares[weight], *p) for p in zip(slopes, total, strict=True)]
        if self.exact:
            total = [self.primitive("add", *pair) for pair in zip(start, total, strict=True)]
        # A cast to the same type only gives the values the names that the phi nodes await.
        self.lines += [f"%end{n} = bitcast {vector} {v} to {vector}" for n, v in enumerate(total)]
        self.lines.append("%more = add i64 %step, 1")
        unfinished = self.value("icmp slt i64 %more, %last")
        self.lines += [f"br i1 {unfinished}, label %loop, label %done", "done:"]
        for value, address in zip(total, addresses, strict=True):
            self.store(value, address)
        pointers = "ptr %state, ptr %begins, ptr %constants"
        return self.compiled(f"{pointers}, i64 %first, i64 %last, double %dt, double %unused")


def lanes_for(trace: Trace) -> int:
    """How many members go together. A small state needs many, to hide the wait for each result.

    A call costs as much for each further lane, so code with calls has few.
    """
    return 16 if len(trace.results) <= _SMALL_STATE and trace.primitives() <= INLINED else 4


@dataclass(frozen=True)
class Stage:
    """Machine code, and the tables that it needs.

    Attributes
    ----------
    whole_steps : The address of a loop over whole steps, or 0 if there is none.
    exact : Whether the code rounds just as the plain steps do.
    """

    address: int
    indices: Array
    constants: Array
    lanes: int
    spares: int
    whole_steps: int
    exact: bool

    @classmethod
    def of(cls, trace: Trace, lanes: int, *, exact: bool = False, linear: bool = False) -> "Stage":
        """Compile a trace. ``linear`` says that it is a tangent or an adjoint."""
        (loops, spares), writer = loops_of(trace), _StageWriter(lanes, exact)
        for loop in loops:
            writer.loop(loop)
            if len(writer.lines) > _MOST_LINES:
                raise Untraceable("has too many terms of different shapes")
        pointers = ", ".join(f"ptr %{name}" for name in (*_POINTERS, *writer.tables))
        address = writer.compiled(f"{pointers}, double %weight, double %reach")
        constants, whole_steps = writer.tables["constants"], 0
        if len(trace.results) <= _TINY_STATE and len(trace.uses()) <= _TINY_TRACE and not linear:
            whole_steps = _StepsWriter(trace, lanes, exact, constants).steps()
        indices = np.array(writer.tables["indices"], np.int32)
        return cls(address, indices, np.array(constants, float), lanes, spares, whole_steps, exact)

    @property
    def numbers(self) -> list[int]:
        """What a kernel must know. It holds addresses, and so is valid while this object lives."""
        tables = self.indices.ctypes.data, self.constants.ctypes.data
        return [self.address, *tables, self.lanes, self.spares, self.whole_steps, self.exact]
