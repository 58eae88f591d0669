"""Operands that a program computes on the device, and that a kernel reads when it starts."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._backend.kernel import Real
from nnlsfast._runtime.language import overload


def read_cells(operands: Any, zero: Real) -> Any:
    """The operands with each `((cell,),)`, which holds a number that a program has computed, as that number."""
    if not isinstance(operands, tuple):
        return operands
    if len(operands) == 1 and isinstance(operands[0], tuple) and len(operands[0]) == 1:
        return type(zero)(operands[0][0][0])
    return tuple(read_cells(one, zero) for one in operands)


@overload(read_cells)
def _read_cells(operands: Any, zero: Any) -> Any:
    return lambda operands, zero: _emit_read_cells(operands, zero)


@intrinsic
def _emit_read_cells(_: Any, operands: Any, zero: Any) -> Any:
    def is_cell(kind: Any) -> bool:
        return len(kind) == 1 and isinstance(kind[0], types.BaseTuple) and len(kind[0]) == 1

    def typed(kind: Any) -> Any:
        if not isinstance(kind, types.BaseAnonymousTuple):
            return kind
        return zero if is_cell(kind) else types.Tuple([typed(part) for part in kind])

    def read(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if typed(kind) == kind:
            return value
        if is_cell(kind):
            getitem = context.get_function(operator.getitem, types.float64(kind[0][0], types.int64))
            number = getitem(builder, (builder.extract_value(value, [0, 0]), ir.IntType(64)(0)))
            return context.cast(builder, number, types.float64, zero)
        pairs = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, typed(kind), [read(context, builder, *pair) for pair in pairs])

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return read(context, builder, operands, arguments[0])

    return typed(operands)(operands, zero), emit
