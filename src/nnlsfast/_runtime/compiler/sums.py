"""The LLVM code of the primitives in `_runtime.sums`."""

import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._runtime.compiler.raw_arrays import parts
from nnlsfast._runtime.compiler.vectors import WORD, first_lanes, load, repeat, store
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES

_REGISTER_BYTES = 64
_REGISTERS = 4  # that `filter_row` fills at once, to hide the latency of its additions


def _add_product(builder: Any, total: Any, factor: Any, values: Any) -> None:
    term = builder.fmul(repeat(builder, factor, values.type.count), values, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


@intrinsic
def weighted_sums(
    _: Any, target: Any, pitch: Any, rows: Any, columns: Any, source: Any, step: Any, weights: Any
) -> Any:
    word = types.int64
    return types.void(target, word, word, word, source, word, weights), _block_of_sums(target, is_folded=False)


@intrinsic
def folded_sums(_: Any, target: Any, pitch: Any, rows: Any, columns: Any, source: Any, last: Any, weights: Any) -> Any:
    word = types.int64
    return types.void(target, word, word, word, source, word, weights), _block_of_sums(target, is_folded=True)


def _block_of_sums(target: Any, is_folded: bool) -> Any:
    count = SPAN_BYTES * 8 // target.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (out, _), (given, _), (factors, (length,)) = (parts(builder, target, arguments[k]) for k in (0, 4, 6))
        pitch, rows, columns, step_or_last = (arguments[k] for k in (1, 2, 3, 5))
        span = ir.VectorType(context.get_value_type(target.dtype), count)
        totals = [cgutils.alloca_once_value(builder, span(None)) for _ in range(ROWS)]
        with cgutils.for_range(builder, builder.udiv(length, WORD(ROWS))) as loop:
            k = loop.index
            starts = (k, builder.sub(step_or_last, k)) if is_folded else (builder.mul(k, step_or_last),)
            values = functools.reduce(builder.fadd, (load(builder, builder.gep(given, [at]), count) for at in starts))
            own = builder.gep(factors, [builder.mul(k, WORD(ROWS))])
            for m, total in enumerate(totals):
                _add_product(builder, total, builder.load(builder.gep(own, [WORD(m)])), values)

        is_whole = builder.icmp_signed(">=", columns, WORD(count))
        for m, total in enumerate(totals):
            pointer = builder.gep(out, [builder.mul(WORD(m), pitch)])
            is_wanted = builder.icmp_signed(">", rows, WORD(m))
            with builder.if_then(is_wanted), builder.if_else(is_whole, likely=True) as (whole, partly):
                with whole:
                    store(builder, builder.load(total), pointer)
                with partly:
                    store(builder, builder.load(total), pointer, first_lanes(builder, columns, count))

    return emit


@intrinsic
def filter_row(_: Any, target: Any, source: Any, offsets: Any, taps: Any, adds: Any) -> Any:
    narrow = _REGISTER_BYTES * 8 // target.dtype.bitwidth
    wide = _REGISTERS * narrow

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (out, (length,)), (given, _) = (parts(builder, target, one) for one in arguments[:2])

        def terms() -> Iterator[tuple[Any, Any]]:
            """What the caller writes for each is unrolled for tuples, and the body of a loop for arrays."""
            if isinstance(taps, types.BaseTuple):
                yield from zip(*(cgutils.unpack_tuple(builder, one) for one in arguments[2:4]), strict=True)
                return
            (places, _), (factors, (count,)) = parts(builder, offsets, arguments[2]), parts(builder, taps, arguments[3])
            with cgutils.for_range(builder, count) as loop:
                yield tuple(builder.load(builder.gep(one, [loop.index])) for one in (places, factors))

        def fill(start: Any, count: int, mask: Any = None) -> None:
            pointer = builder.gep(out, [start])
            total = cgutils.alloca_once_value(builder, ir.VectorType(out.type.pointee, count)(None))
            with builder.if_then(arguments[4]):
                builder.store(load(builder, pointer, count, mask), total)
            for offset, tap in terms():
                values = load(builder, builder.gep(given, [builder.add(start, offset)]), count, mask)
                _add_product(builder, total, tap, values)
            store(builder, builder.load(total), pointer, mask)

        rest = builder.sub(length, builder.srem(length, WORD(wide)))
        with cgutils.for_range_slice(builder, WORD(0), rest, WORD(wide)) as (start, _):
            fill(start, wide)
        with cgutils.for_range_slice(builder, rest, length, WORD(narrow)) as (start, _):
            fill(start, narrow, first_lanes(builder, builder.sub(length, start), narrow))

    return types.void(target, source, offsets, taps, types.boolean), emit
