"""Write vector code for LLVM, and compile it."""

from functools import cache
from typing import Any

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "floor": "floor"}
IN_LANES = {*_INSTRUCTIONS, *_COMPARISONS, *_INTRINSICS, "negative", "where", "maximum", "minimum"}


@cache
def _features() -> str:
    """What the processor can do, as LLVM spells it."""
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


class Writer:
    """Writes one function in LLVM's text form, on values that have a member in each lane."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.vector = lanes, f"<{lanes} x double>"
        self.lines: list[str] = []
        self.declared: set[str] = set()

    def value(self, text: str) -> str:
        """Name the result of an instruction."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def splat(self, number: str) -> str:
        """One number in every lane."""
        one = self.value(f"insertelement {self.vector} poison, double {number}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.value(f"shufflevector {self.vector} {one}, {self.vector} poison, {mask}")

    def place(self, pointer: str, index: object, kind: str = "double") -> str:
        """The address of an element."""
        return self.value(f"getelementptr inbounds {kind}, ptr %{pointer}, i64 {index}")

    def load(self, kind: str, place: str) -> str:
        """Read from an address."""
        return self.value(f"load {kind}, ptr {place}, align 4")

    def store(self, value: str, pointer: str, index: str) -> None:
        """Write to an element."""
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
        """An operation of a graph."""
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

    def fused(self, factor: str, value: str, addend: str) -> str:
        """``factor * value + addend``."""
        return self._call(f"llvm.fmuladd.v{self.lanes}f64", self.vector, [factor, value, addend])

    def compiled(self, arguments: str) -> int:
        """The address of the finished function."""
        head = f"define void @run({arguments}) {{"
        text = "\n".join([*sorted(self.declared), head, "entry:", *self.lines, "ret void", "}"])
        return int(_engine(text).get_function_address("run"))
