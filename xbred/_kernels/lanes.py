"""A value for numba that holds one number of each of several ensemble members.

A processor can add or multiply a short vector in one instruction (SIMD). The positions in that
vector are its *lanes*: 256 bits make four lanes of float64 or eight of float32. Think of a `Lanes`
value as a NumPy array of shape (4,) that lives in a register and knows only ``+``, ``-``, ``*`` and
`fma`. LLVM splits it up on a processor with shorter vectors.

Each lane holds another member, not another grid point. Code for one member thus steps four at once,
a stencil never moves numbers between lanes, and a member's bits do not depend on its lane. Work
arrays have the shape (slot, lane); a *slot* is one row, and so one value of every member::

    work = address(buffer)    # buffer has the shape (slots, lanes)
    x = load(work, 3)         # x = buffer[3]
    two = splat(work, 2.0)    # two = np.full(lanes, 2.0)
    store(work, 5, two * x)   # buffer[5] = two * x

numba has no such type, so this module adds it. The functions marked ``@intrinsic`` can be called
only from kernels, and without their first argument. They run once, while the kernel is compiled,
and get the *types* of the arguments. Each returns a signature, written ``result(arguments)``, and a
function ``emit`` that writes the LLVM instructions which replace the call.
"""

import operator
from collections.abc import Callable
from typing import Any

from .compiler import EXTENSION_API, numba_interface

with numba_interface(EXTENSION_API):
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 32


class Lanes(types.Type):
    """The numba type of one SIMD value."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * BYTES // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba that a `Lanes` value is an LLVM vector."""

    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _lane(index: int) -> Any:
    """A lane's number as an LLVM constant."""
    return ir.Constant(ir.IntType(32), index)


def _slot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to a slot, from the arguments ``(memory, slot)`` of `load` or `store`."""
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(arguments[0], vector.as_pointer()), [index])


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to the data of a C-contiguous array, which is cheaper to pass than the array.

    The pointer does not keep the array alive. If the kernel made the array, see `keep_alive`.
    """

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def keep_alive(typing: Any, arrays: Any) -> Any:
    """Keep an array, or a tuple of arrays, from being freed before this call.

    numba frees an array after the last line that names it, even if a pointer into it is still in
    use. This call does nothing but name it.
    """
    return types.none(arrays), lambda context, *_: context.get_dummy_value()


@intrinsic
def load(typing: Any, memory: Any, slot: Any) -> Any:
    """Read a slot: ``memory[slot]``."""

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Promise LLVM no more alignment than a float32 has, as arrays may start anywhere.
        return builder.load(_slot(context, builder, signature, arguments), align=4)

    return Lanes(memory.dtype)(memory, slot), emit


@intrinsic
def store(typing: Any, memory: Any, slot: Any, value: Any) -> Any:
    """Write a slot: ``memory[slot] = value``."""

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _slot(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(memory, slot, Lanes(memory.dtype)), emit


@intrinsic
def splat(typing: Any, memory: Any, number: Any) -> Any:
    """One number in every lane, in the precision of ``memory``."""
    kind = Lanes(memory.dtype)

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.cast(builder, arguments[1], number, kind.dtype)
        vector = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane in range(kind.count):
            vector = builder.insert_element(vector, element, _lane(lane))
        return vector

    return kind(memory, number), emit


def _column(builder: Any, kind: Lanes, arguments: Any) -> list[Any]:
    """Pointers to one column of consecutive rows; lanes past the last row repeat it."""
    matrix, width, last_row, column = arguments[:4]
    rows = [ir.Constant(last_row.type, lane) for lane in range(kind.count)]
    rows = [builder.select(builder.icmp_signed("<", row, last_row), row, last_row) for row in rows]
    starts = [builder.gep(matrix, [builder.mul(row, width)]) for row in rows]
    return [builder.gep(start, [column]) for start in starts]


@intrinsic
def gather(typing: Any, matrix: Any, width: Any, last_row: Any, column: Any) -> Any:
    """Read ``matrix[:lanes, column]`` from a pointer to rows of ``width`` numbers.

    Lanes past ``last_row`` repeat that row, so that the number of members need not be a multiple of
    the number of lanes.
    """
    kind = Lanes(matrix.dtype)

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane, pointer in enumerate(_column(builder, kind, arguments)):
            vector = builder.insert_element(vector, builder.load(pointer), _lane(lane))
        return vector

    return kind(matrix, types.intp, types.intp, types.intp), emit


@intrinsic
def scatter(typing: Any, matrix: Any, width: Any, last_row: Any, column: Any, value: Any) -> Any:
    """Write ``matrix[:lanes, column] = value``, the reverse of `gather`.

    Lanes past ``last_row`` write to that row again. They began as its copies, so they agree.
    """
    kind = Lanes(matrix.dtype)

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lane, pointer in enumerate(_column(builder, kind, arguments)):
            builder.store(builder.extract_element(arguments[4], _lane(lane)), pointer)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, types.intp, kind), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in one rounding where the processor can."""

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(a)
        name = f"llvm.fmuladd.v{a.count}f{a.dtype.bitwidth}"
        if name not in builder.module.globals:  # LLVM's own functions are declared once a module
            ir.Function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        return builder.call(builder.module.globals[name], arguments)

    return a(a, a, a), emit


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let kernels use a Python operator on two `Lanes` values, as one LLVM instruction."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) and left == right else None

    @lower_builtin(operation, Lanes, Lanes)
    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
