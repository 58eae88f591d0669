"""The LLVM code of the formulas in `_runtime.bits`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from nnlsfast._runtime.bits import ROOT_HALF, fold, split
from nnlsfast._runtime.compiler.pipeline import FAST_MATH, INLINE


@overload(fold, jit_options=INLINE, strict=False, prefer_literal=True)
def _fold(totals: Any, values: Any, sums: Any) -> Any:
    return lambda totals, values, sums: _emit_fold(totals, values, sums)


@intrinsic(prefer_literal=True)
def _emit_fold(_: Any, totals: Any, values: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        folded = []
        pairs = zip(*(cgutils.unpack_tuple(builder, group) for group in arguments[:2]), strict=True)
        for k, (total, value) in enumerate(pairs):
            value = context.cast(builder, value, values[k], totals[k])
            if k < sums.literal_value:
                folded.append(builder.fadd(total, value, flags=tuple(FAST_MATH)))
            else:
                # Numbers that are not negative order as their bits do, and that comparison vectorises.
                bits = ir.IntType(totals[k].bitwidth)
                old, new = builder.bitcast(total, bits), builder.bitcast(value, bits)
                top = builder.select(builder.icmp_signed(">", new, old), new, old)
                folded.append(builder.bitcast(top, total.type))
        return context.make_tuple(builder, totals, folded)

    return totals(totals, values, sums), emit


@overload(split, jit_options=INLINE, strict=False)
def _split(value: Any) -> Any:
    return lambda value: _emit_split(value)


@intrinsic
def _emit_split(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        word = ir.IntType(value.bitwidth)
        fraction_bits = word(23 if value.bitwidth == 32 else 52)
        bits = builder.bitcast(arguments[0], word)
        exponent = builder.ashr(builder.sub(bits, builder.bitcast(real(ROOT_HALF), word)), fraction_bits)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, fraction_bits)), real)
        # AVX2 converts 32-bit integers only.
        exponent = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), real)
        return context.make_tuple(builder, signature.return_type, [mantissa, exponent])

    return types.UniTuple(value, 2)(value), emit
