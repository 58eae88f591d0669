"""The LLVM code of the primitives in `_runtime.sums`."""

import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nnlsfast._runtime.compiler.raw_arrays import parts
from nnlsfast._runtime.compiler.vectors import WORD, first_lanes, for_each_register, load, repeat, store
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES

_ACCUMULATORS = 12  # registers, the most for a block: AVX2 needs its other four for the terms
_WIDE_BYTES = 256  # that `filter_row` fills at once, to hide the latency of its additions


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
    item_bytes = target.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (out, _), (given, _), (factors, (length,)) = (parts(builder, target, arguments[k]) for k in (0, 4, 6))
        pitch, rows, columns, step_or_last = (arguments[k] for k in (1, 2, 3, 5))

        def sums(source: Any, count: int, height: int) -> list[Any]:
            zeros = ir.VectorType(out.type.pointee, count)(None)
            totals = [cgutils.alloca_once_value(builder, zeros) for _ in range(height)]
            with cgutils.for_range(builder, builder.udiv(length, WORD(ROWS))) as loop:
                k = loop.index
                starts = (k, builder.sub(step_or_last, k)) if is_folded else (builder.mul(k, step_or_last),)
                terms = (load(builder, builder.gep(source, [at]), count) for at in starts)
                values = functools.reduce(builder.fadd, terms)
                own = builder.gep(factors, [builder.mul(k, WORD(ROWS))])
                for m, total in enumerate(totals):
                    _add_product(builder, total, builder.load(builder.gep(own, [WORD(m)])), values)
            return [builder.load(total) for total in totals]

        def fill(height: int, part_bytes: int) -> None:
            count = part_bytes // item_bytes
            for first in range(0, SPAN_BYTES // item_bytes, count):
                left = builder.sub(columns, WORD(first))
                is_whole = builder.icmp_signed(">=", left, WORD(count))
                for m, total in enumerate(sums(builder.gep(given, [WORD(first)]), count, height)):
                    pointer = builder.gep(out, [builder.add(builder.mul(WORD(m), pitch), WORD(first))])
                    with builder.if_else(is_whole, likely=True) as (whole, partly):
                        with whole:
                            store(builder, total, pointer)
                        with partly:
                            store(builder, total, pointer, first_lanes(builder, left, count))

        def write(register_bytes: int) -> None:
            for height in range(1, ROWS + 1):
                is_whole_span = height * SPAN_BYTES <= _ACCUMULATORS * register_bytes
                with builder.if_then(builder.icmp_signed(">=" if height == ROWS else "==", rows, WORD(height))):
                    fill(height, SPAN_BYTES if is_whole_span else SPAN_BYTES // 2)

        for_each_register(builder, write)

    return emit


@intrinsic
def filter_row(_: Any, target: Any, source: Any, offsets: Any, taps: Any, adds: Any) -> Any:
    item_bytes = target.dtype.bitwidth // 8
    wide = _WIDE_BYTES // item_bytes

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

        def result(start: Any, count: int, mask: Any = None) -> Any:
            total = cgutils.alloca_once_value(builder, ir.VectorType(out.type.pointee, count)(None))
            with builder.if_then(arguments[4]):
                builder.store(load(builder, builder.gep(out, [start]), count, mask), total)
            for offset, tap in terms():
                values = load(builder, builder.gep(given, [builder.add(start, offset)]), count, mask)
                _add_product(builder, total, tap, values)
            return builder.load(total)

        def fill(first: Any, stop: Any, count: int) -> None:
            with cgutils.for_range_slice(builder, first, stop, WORD(count)) as (start, _):
                store(builder, result(start, count), builder.gep(out, [start]))

        def write(register_bytes: int) -> None:
            narrow = register_bytes // item_bytes
            last = builder.sub(length, WORD(narrow))
            with builder.if_else(builder.icmp_signed("<", last, WORD(0))) as (short, long):
                with short:
                    mask = first_lanes(builder, length, narrow)
                    store(builder, result(WORD(0), narrow, mask), out, mask)
                with long:  # a masked store is slow on some processors, so the last register overlaps the one before
                    end = result(last, narrow)
                    rest = builder.sub(length, builder.srem(length, WORD(wide)))
                    fill(WORD(0), rest, wide)
                    fill(rest, last, narrow)
                    store(builder, end, builder.gep(out, [last]))

        for_each_register(builder, write)

    return types.void(target, source, offsets, taps, types.boolean), emit
