"""Write the primitives as vector code for LLVM, and compile it."""

from functools import cache
from typing import Any

from .graph import Untraceable
from .ufunc_loops import ufunc_loop

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
# An "o" makes a comparison with NaN false, and a "u" makes it true.
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
_INTRINSICS = {"absolute": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")
}
_SELECTIONS = ("where", "maximum", "minimum", "strong_product")
# The primitives that take a few vector instructions. All others are calls.
INLINED = {*_INSTRUCTIONS, *_COMPARISONS, *_INTRINSICS, *_SELECTIONS, "negative", "alarm"}
_ZERO = "zeroinitializer"
_MOST_ARRAYS = 3  # of a ufunc: two operands and a result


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
    try:  # The lock is private to numba, and LLVM means to retire the MCJIT engine.
        from llvmlite import binding
        from llvmlite.binding import create_mcjit_compiler
        from numba.core.compiler_lock import global_compiler_lock
    except ImportError as error:
        raise Untraceable(
            f"needs a part of numba or llvmlite that is missing ({error}); "
            "upgrade xbred or install an older numba"
        ) from error

    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(binding.get_host_cpu_name(), _features(), jit=True)
        engine = create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.finalize_object()
    return engine


class Writer:
    """Writes one function in LLVM's text form, on vectors that have a member in each lane.

    Values are passed around as their names in that text. If ``exact`` is false, LLVM may fuse a
    product and a sum into one instruction, which is faster and rounds once instead of twice.
    """

    def __init__(self, lanes: int, exact: bool) -> None:
        self.lanes, self.exact, self.vector = lanes, exact, f"<{lanes} x double>"
        self.lines: list[str] = []
        self._declarations: set[str] = set()
        self._calls_numpy = False

    def value(self, text: str) -> str:
        """Write an instruction, and name its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def splat(self, number: str) -> str:
        """One number in every lane."""
        one = self.value(f"insertelement {self.vector} poison, double {number}, i32 0")
        mask = f"<{self.lanes} x i32> {_ZERO}"
        return self.value(f"shufflevector {self.vector} {one}, {self.vector} poison, {mask}")

    def address(self, pointer: str, index: object, kind: str = "double") -> str:
        """The address of an element."""
        return self.value(f"getelementptr inbounds {kind}, ptr {pointer}, i64 {index}")

    def load(self, kind: str, address: str) -> str:
        """Read from an address."""
        return self.value(f"load {kind}, ptr {address}, align 4")

    def store(self, value: str, address: str) -> None:
        """Write a vector to an address."""
        self.lines.append(f"store {self.vector} {value}, ptr {address}, align 8")

    def _call(self, name: str, kind: str, arguments: list[str]) -> str:
        self._declarations.add(f"declare {kind} @{name}({', '.join([kind] * len(arguments))})")
        return self.value(f"call {kind} @{name}({', '.join(f'{kind} {a}' for a in arguments)})")

    def _compare(self, test: str, left: str, right: str) -> str:
        return self.value(f"fcmp {test} {self.vector} {left}, {right}")

    def _select(self, mask: str, yes: str, no: str) -> str:
        vector = self.vector
        return self.value(f"select <{self.lanes} x i1> {mask}, {vector} {yes}, {vector} {no}")

    def _call_c_library(self, name: str, arguments: list[str]) -> str:
        result = "poison"
        for lane in range(self.lanes):
            inputs = [
                self.value(f"extractelement {self.vector} {a}, i32 {lane}") for a in arguments
            ]
            number = self._call(name, "double", inputs)
            result = self.value(
                f"insertelement {self.vector} {result}, double {number}, i32 {lane}"
            )
        return result

    def _call_numpy(self, name: str, arguments: list[str]) -> str:
        """Hand the lanes to NumPy as arrays on the stack, which `_stack_for_numpy` lays out."""
        self._calls_numpy = True
        for number, argument in enumerate(arguments):
            self.store(argument, f"%array{number}")
        function, context, auxdata = (f"inttoptr (i64 {n} to ptr)" for n in ufunc_loop(name))
        self.value(
            f"call i32 {function}(ptr {context}, ptr %arrays, ptr %count, ptr %strides, "
            f"ptr {auxdata})"
        )
        return self.load(self.vector, f"%array{len(arguments)}")

    def _stack_for_numpy(self) -> list[str]:
        lines = [f"%{name} = alloca i64, i32 {_MOST_ARRAYS}" for name in ("arrays", "strides")]
        lines += ["%count = alloca i64", f"store i64 {self.lanes}, ptr %count"]
        for n in range(_MOST_ARRAYS):
            lines += [
                # NumPy takes arrays that touch for overlapping ones, and then uses another loop.
                f"%array{n} = alloca {self.vector}, i32 2",
                f"%pointer{n} = getelementptr ptr, ptr %arrays, i32 {n}",
                f"store ptr %array{n}, ptr %pointer{n}",
                f"%stride{n} = getelementptr i64, ptr %strides, i32 {n}",
                f"store i64 8, ptr %stride{n}",
            ]
        return lines

    def _power_with_shortcuts(self, base: str, exponent: str) -> str:
        """NumPy avoids ``pow`` for these values of a scalar exponent."""
        one = self.splat("1.0")
        shortcuts = {
            "-1.0": self.primitive("divide", one, base),
            "0.0": one,
            "0.5": self.primitive("sqrt", base),
            "1.0": base,
            "2.0": self.primitive("multiply", base, base),
        }
        result = self.primitive("power", base, exponent)
        for value, shortcut in shortcuts.items():
            applies = self._compare("oeq", exponent, self.splat(value))
            result = self._select(applies, shortcut, result)
        return result

    def primitive(self, name: str, *arguments: str) -> str:
        """Write a primitive of a graph."""
        vector, (first, *rest) = self.vector, arguments
        flags = "" if self.exact else "contract"
        if name in _INSTRUCTIONS:
            return self.value(f"{_INSTRUCTIONS[name]} {flags} {vector} {first}, {rest[0]}")
        if name == "negative":
            return self.value(f"fneg {flags} {vector} {first}")
        if name == "alarm":  # x - x is 0, unless x is infinite or NaN
            return self.value(f"fsub {vector} {first}, {first}")
        if name in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[name]}.v{self.lanes}f64", vector, [first, *rest])
        if name in _COMPARISONS:
            mask = self._compare(_COMPARISONS[name], *arguments)
            return self.value(f"uitofp <{self.lanes} x i1> {mask} to {vector}")
        if name == "where":
            return self._select(self._compare("une", first, _ZERO), *rest)
        if name in ("maximum", "minimum"):  # NaN wins, as in NumPy
            mask = self._compare("ogt" if name == "maximum" else "olt", *arguments)
            is_nan = self._compare("uno", first, first)
            return self._select(is_nan, first, self._select(mask, *arguments))
        if name == "strong_product":
            product = self.primitive("multiply", *arguments)
            for factor in arguments:
                product = self._select(self._compare("oeq", factor, _ZERO), _ZERO, product)
            return product
        if name == "power_with_shortcuts":
            return self._power_with_shortcuts(*arguments)
        if name.startswith("math."):
            return self._call_c_library(name.removeprefix("math."), list(arguments))
        return self._call_numpy(name, list(arguments))

    def multiply_add(self, factor: str, value: str, addend: str) -> str:
        """``factor * value + addend``."""
        if self.exact:
            return self.primitive("add", self.primitive("multiply", factor, value), addend)
        return self._call(f"llvm.fmuladd.v{self.lanes}f64", self.vector, [factor, value, addend])

    def compiled(self, arguments: str) -> int:
        """The address of the finished function, which takes these arguments."""
        head = [*sorted(self._declarations), f"define void @run({arguments}) {{", "entry:"]
        stack = self._stack_for_numpy() if self._calls_numpy else []
        text = "\n".join([*head, *stack, *self.lines, "ret void", "}"])
        return int(_engine(text).get_function_address("run"))
