"""The LLVM code of the primitive in `_runtime.sums`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._runtime.compiler.raw_arrays import parts
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES

_WORD, _LANE = ir.IntType(64), ir.IntType(32)


@intrinsic
def weighted_sums(
    _: Any, target: Any, pitch: Any, rows: Any, columns: Any, source: Any, step: Any, weights: Any
) -> Any:
    size = target.dtype.bitwidth // 8
    count = SPAN_BYTES // size

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, (given, _), (factors, (length,)) = (parts(builder, target, arguments[k]) for k in (0, 4, 6))
        pitch, rows, columns, step = (arguments[k] for k in (1, 2, 3, 5))
        span = ir.VectorType(context.get_value_type(target.dtype), count)

        def repeated(value: Any) -> Any:
            one = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _LANE(0))
            return builder.shuffle_vector(one, one, ir.VectorType(_LANE, count)(None))

        def span_at(array: Any, index: Any, stride: Any) -> Any:
            return builder.bitcast(builder.gep(array, [builder.mul(index, stride)]), span.as_pointer())

        totals = [cgutils.alloca_once(builder, span) for _ in range(ROWS)]
        for total in totals:
            builder.store(span(None), total)
        with cgutils.for_range(builder, builder.udiv(length, _WORD(ROWS))) as loop:
            values = builder.load(span_at(given, loop.index, step), align=size)
            own = builder.gep(factors, [builder.mul(loop.index, _WORD(ROWS))])
            for m, total in enumerate(totals):
                term = builder.fmul(repeated(builder.load(builder.gep(own, [_WORD(m)]))), values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        is_whole = builder.icmp_signed(">=", columns, _WORD(count))
        for m, total in enumerate(totals):
            pointer = span_at(out[0], _WORD(m), pitch)
            is_wanted = builder.icmp_signed(">", rows, _WORD(m))
            with builder.if_then(is_wanted), builder.if_else(is_whole, likely=True) as (whole, partly):
                with whole:
                    builder.store(builder.load(total), pointer, align=size)
                with partly:
                    lanes = ir.VectorType(_LANE, count)(list(range(count)))
                    inside = builder.icmp_signed("<", lanes, repeated(builder.trunc(columns, _LANE)))
                    operands = builder.load(total), pointer, _LANE(size), inside
                    prototype = ir.FunctionType(ir.VoidType(), [one.type for one in operands])
                    name = f"llvm.masked.store.v{count}f{8 * size}.p0"
                    builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), operands)

    word = types.int64
    return types.void(target, word, word, word, source, word, weights), emit
