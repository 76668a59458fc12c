"""Compile loops with LLVM into one Runge-Kutta stage, with members across the SIMD lanes.

`_kernels.traced` describes the stage's arguments, and calls it. Constants stay in a table, so a
changed parameter needs no new compilation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .derivatives import Trace
from .graph import LEAVES, Untraceable
from .loops import RESULT, SPARE, Loop, Shape, loops_of

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "floor": "floor"}
_IN_LANES = {*_INSTRUCTIONS, *_COMPARISONS, *_INTRINSICS, "negative", "where", "maximum", "minimum"}
_POINTERS = ("state", "start", "total_in", "total_out", "next", SPARE, "base", "time")
_MOST_LINES = 150_000
_SMALL_STATE = 48


def _kinds(shape: Shape) -> Iterator[str]:
    if isinstance(shape, str):
        yield shape
    else:
        for part in shape[1:]:
            yield from _kinds(part)


class _Writer:
    """Writes LLVM's text form, and fills the tables that it reads."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.vector = lanes, f"<{lanes} x double>"
        self.lines: list[str] = []
        self.declared: set[str] = set()
        self.tables: dict[str, list[Any]] = {"i32": [], "double": []}
        self._block = "entry"
        self.weight, self.reach = self.splat("%weight"), self.splat("%reach")

    def value(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def splat(self, number: str) -> str:
        one = self.value(f"insertelement {self.vector} poison, double {number}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.value(f"shufflevector {self.vector} {one}, {self.vector} poison, {mask}")

    def place(self, pointer: str, index: object, kind: str = "double") -> str:
        return self.value(f"getelementptr inbounds {kind}, ptr %{pointer}, i64 {index}")

    def load(self, kind: str, place: str) -> str:
        return self.value(f"load {kind}, ptr {place}, align 4")

    def store(self, value: str, pointer: str, index: str) -> None:
        self.lines.append(f"store {self.vector} {value}, ptr {self.place(pointer, index)}, align 8")

    def _call(self, name: str, kind: str, arguments: list[str]) -> str:
        self.declared.add(f"declare {kind} @{name}({', '.join([kind] * len(arguments))})")
        return self.value(f"call {kind} @{name}({', '.join(f'{kind} {a}' for a in arguments)})")

    def _compare(self, test: str, left: str, right: str) -> str:
        return self.value(f"fcmp {test} {self.vector} {left}, {right}")

    def _select(self, mask: str, yes: str, no: str) -> str:
        vector = self.vector
        return self.value(f"select <{self.lanes} x i1> {mask}, {vector} {yes}, {vector} {no}")

    def _lane_by_lane(self, name: str, arguments: list[str]) -> str:
        """A function of the C library."""
        name, result = name.replace("arc", "a").replace("power", "pow"), "poison"
        for lane in range(self.lanes):
            own = [self.value(f"extractelement {self.vector} {a}, i32 {lane}") for a in arguments]
            number = self._call(name, "double", own)
            result = self.value(
                f"insertelement {self.vector} {result}, double {number}, i32 {lane}"
            )
        return result

    def operation(self, name: str, *arguments: str) -> str:
        vector, (first, *rest) = self.vector, arguments
        if name in _INSTRUCTIONS:
            return self.value(f"{_INSTRUCTIONS[name]} contract {vector} {first}, {rest[0]}")
        if name == "negative":
            return self.value(f"fneg contract {vector} {first}")
        if name in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[name]}.v{self.lanes}f64", vector, [first])
        if name in _COMPARISONS:
            mask = self._compare(_COMPARISONS[name], *arguments)
            return self.value(f"uitofp <{self.lanes} x i1> {mask} to {vector}")
        if name == "where":
            return self._select(self._compare("une", first, "zeroinitializer"), *rest)
        if name in ("maximum", "minimum"):  # NaN wins, as in NumPy
            mask = self._compare("ogt" if name == "maximum" else "olt", *arguments)
            return self._select(
                self._compare("uno", first, first), first, self._select(mask, *arguments)
            )
        return self._lane_by_lane(name, list(arguments))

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

    def _finish(self, target: str, slope: str, index: str) -> None:
        if target != RESULT:
            self.store(slope, SPARE, index)
            return
        sums = {
            "next": (self.reach, self._leaf("start", index)),
            "total_out": (self.weight, self._leaf("total_in", index)),
        }
        for pointer, (factor, before) in sums.items():
            fused = f"llvm.fmuladd.v{self.lanes}f64"
            self.store(self._call(fused, self.vector, [factor, slope, before]), pointer, index)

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
        if len(loop.table) > 1:
            *indices, target = self._entries("i32", offsets, row)
        else:
            *indices, target = (str(offset[0]) for offset in offsets)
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

    def module(self) -> str:
        pointers = ", ".join(f"ptr %{name}" for name in (*_POINTERS, "indices", "constants"))
        head = f"define void @stage({pointers}, double %weight, double %reach) {{"
        return "\n".join([*sorted(self.declared), head, "entry:", *self.lines, "ret void", "}"])


@cache
def _features() -> str:
    from llvmlite import binding

    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # not known on every system
        return ""


@cache  # which also keeps the code alive
def _engine(text: str) -> Any:
    from llvmlite import binding
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(binding.get_host_cpu_name(), _features(), jit=True)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.finalize_object()
    return engine


def lanes_for(trace: Trace) -> int:
    """How many members go together. A small state needs many, to hide the wait for each result."""
    if any(name not in _IN_LANES for name, *_ in trace.operations if name not in LEAVES):
        return 4
    return 16 if len(trace.results) <= _SMALL_STATE else 8 if "+avx512f" in _features() else 4


@dataclass(frozen=True)
class Stage:
    """Machine code, and the tables that it needs."""

    address: int
    indices: Array
    constants: Array
    lanes: int
    spares: int

    @classmethod
    def of(cls, trace: Trace, lanes: int) -> "Stage":
        """Compile a trace."""
        (loops, spares), writer = loops_of(trace), _Writer(lanes)
        for loop in loops:
            writer.loop(loop)
            if len(writer.lines) > _MOST_LINES:
                raise Untraceable("has too many terms of different shapes")
        tables = np.array(writer.tables["i32"], np.int32), np.array(writer.tables["double"], float)
        return cls(_engine(writer.module()).get_function_address("stage"), *tables, lanes, spares)

    @property
    def numbers(self) -> list[int]:
        """What a kernel must know. It holds addresses, and so is valid while this object lives."""
        tables = self.indices.ctypes.data, self.constants.ctypes.data
        return [self.address, *tables, self.lanes, self.spares]
