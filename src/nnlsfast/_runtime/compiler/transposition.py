"""The LLVM code of the primitives in `_runtime.transposition`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._runtime.compiler.raw_arrays import locate
from nnlsfast._runtime.transposition import TILE


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


@intrinsic
def transpose_tile(_: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_col: Any) -> Any:
    words = source.dtype.bitwidth // 64
    line = ir.VectorType(ir.DoubleType(), TILE * words)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lines(position: int) -> list[Any]:
            kind = signature.args[position]
            value, first, start = arguments[position : position + 3]
            corners = ([builder.add(first, first.type(k)), start] for k in range(TILE))
            pointers = (locate(context, builder, kind, value, at)[0] for at in corners)
            return [builder.bitcast(pointer, line.as_pointer()) for pointer in pointers]

        def pick(left: Any, right: Any, elements: tuple[int, ...]) -> Any:
            lanes = (element * words + word for element in elements for word in range(words))
            return builder.shuffle_vector(left, right, _indices(lanes))

        a, b, c, d = (builder.load(pointer, align=8) for pointer in lines(0))
        pairs = [(pick(a, b, half), pick(c, d, half)) for half in ((0, 4, 2, 6), (1, 5, 3, 7))]
        columns = [pick(*pair, half) for half in ((0, 1, 4, 5), (2, 3, 6, 7)) for pair in pairs]
        for value, pointer in zip(columns, lines(3), strict=True):
            builder.store(value, pointer, align=8)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = locate(context, builder, array, arguments[0], arguments[1:])[0]
        flag = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), flag(0), flag(3), flag(1)])

    return types.void(array, types.int64, types.int64), emit
