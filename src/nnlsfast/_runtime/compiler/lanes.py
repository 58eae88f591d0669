"""Numba's types for the lanes of `_runtime.lanes`, and the LLVM code of their operations."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from nnlsfast._runtime.compiler import raw_arrays
from nnlsfast._runtime.compiler.vectors import LANE, WORD, call_llvm, load, repeat, shuffle
from nnlsfast._runtime.lanes import WIDTH

_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class _Vector(types.Type):
    """Numba's type for lanes of numbers, or of truth values."""


_REAL, _MASK = _Vector(f"lanes{WIDTH}"), _Vector(f"mask{WIDTH}")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _REALS if kind == _REAL else _FLAGS))


def _lowered(emit: Callable[..., Any]) -> Any:
    """`emit(builder, *arguments)`, with plain numbers repeated in every lane."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            value
            if isinstance(kind, _Vector)
            else repeat(builder, context.cast(builder, value, kind, types.float64), WIDTH)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return emit(builder, *values)

    return lower


def _binary(function: Any, given: _Vector, result: _Vector, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: result if given in (a, b) else None)
    for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *pair)(_lowered(emit))


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: _REAL if a == _REAL else None)
    lower_builtin(function, _Vector)(_lowered(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _binary(getattr(operator, _prefix + _name), _REAL, _REAL, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary(getattr(operator, _name), _REAL, _MASK, _comparison(_symbol))
_binary(operator.and_, _MASK, _MASK, ir.IRBuilder.and_)
_binary(operator.or_, _MASK, _MASK, ir.IRBuilder.or_)
_unary(abs, lambda builder, a: call_llvm(builder, f"fabs.v{WIDTH}f64", _REALS, a))
_unary(math.sqrt, lambda builder, a: call_llvm(builder, f"sqrt.v{WIDTH}f64", _REALS, a))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(emit: Callable[..., Any]) -> Any:
    def reduce(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            value = emit(builder, *(shuffle(builder, value, range(k, k + half)) for k in (0, half)))
        return builder.extract_element(value, LANE(0))

    return _lowered(reduce)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    return _REAL(number), _lowered(lambda _, value: value)


@intrinsic
def positions(_: Any, i: Any) -> Any:
    first, width = _REALS([float(k) for k in range(WIDTH)]), _REALS([float(WIDTH)] * WIDTH)
    return _REAL(i), _lowered(lambda builder, i: builder.fadd(builder.fmul(i, width), first))


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    return _REAL(condition, a, b), _lowered(ir.IRBuilder.select)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _REAL(a, b), _lowered(_larger)


@intrinsic
def total(_: Any, values: Any) -> Any:
    return types.float64(values), _reduction(ir.IRBuilder.fadd)


def _evens_and_odds(builder: Any, a: Any, b: Any) -> list[Any]:
    return [shuffle(builder, a, range(k, 2 * a.type.count, 2), b) for k in (0, 1)]


@intrinsic
def totals(_: Any, p: Any, q: Any, r: Any, s: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (builder.fadd(*_evens_and_odds(builder, *values[k : k + 2])) for k in (0, 2))
        sums = builder.fadd(*_evens_and_odds(builder, first, second))
        while sums.type.count > 4:
            sums = builder.fadd(*(shuffle(builder, sums, range(k, sums.type.count, 2)) for k in (0, 1)))
        return context.make_tuple(builder, kind, [builder.extract_element(sums, LANE(k)) for k in range(4)])

    kind = types.UniTuple(types.float64, 4)
    return kind(p, q, r, s), emit


@intrinsic
def transpose(_: Any, source: Any, step: Any, target: Any, stride: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given, out = (
            [
                builder.gep(raw_arrays.parts(builder, source, array)[0], [builder.mul(gap, WORD(k))])
                for k in range(WIDTH)
            ]
            for array, gap in (arguments[:2], arguments[2:])
        )
        rows = [builder.load(pointer, align=8) for pointer in given]
        for _ in range(WIDTH.bit_length() - 1):
            pairs = [_evens_and_odds(builder, *rows[k : k + 2]) for k in range(0, WIDTH, 2)]
            rows = [pair[k] for k in (0, 1) for pair in pairs]
        for row, pointer in zip(rows, out, strict=True):
            builder.store(row, pointer, align=8)
        return context.get_dummy_value()

    return types.none(source, types.int64, target, types.int64), emit


@intrinsic
def prefetch(_: Any, row: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.gep(raw_arrays.parts(builder, row, arguments[0])[0], [arguments[1]])
        call_llvm(builder, "prefetch.p0", ir.VoidType(), pointer, LANE(0), LANE(2), LANE(1))
        return context.get_dummy_value()

    return types.none(row, types.int64), emit


@intrinsic
def largest(_: Any, values: Any) -> Any:
    return types.float64(values), _reduction(_larger)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    kind = raw_arrays.RawArray(_REAL, array.ndim)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, (*leading, last) = raw_arrays.parts(builder, array, arguments[0])
        return raw_arrays.build(context, builder, kind, data, [*leading, builder.udiv(last, WORD(WIDTH))])

    return kind(array), emit


def _in_row(builder: Any, kind: Any, row: Any, i: Any) -> tuple[Any, Any, Any]:
    """The address of lanes `i`, whether all of them lie in the row, and which do."""
    data, (length,) = raw_arrays.parts(builder, kind, row)
    left = builder.sub(length, start := builder.mul(i, WORD(WIDTH)))
    inside = builder.icmp_signed("<", ir.VectorType(WORD, WIDTH)(list(range(WIDTH))), repeat(builder, left, WIDTH))
    return builder.gep(data, [start]), builder.icmp_signed(">=", left, WORD(WIDTH)), inside


@intrinsic
def read(_: Any, row: Any, i: Any, fill: Any) -> Any:
    is_float = isinstance(row.dtype, types.Float)
    bits = row.dtype.bitwidth

    def as_reals(builder: Any, values: Any) -> Any:
        if is_float:
            return values if bits == 64 else builder.fpext(values, _REALS)
        return (builder.sitofp if row.dtype.signed else builder.uitofp)(values, _REALS)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, is_whole, inside = _in_row(builder, row, *arguments[:2])
        out = cgutils.alloca_once(builder, _REALS)
        with builder.if_else(is_whole, likely=True) as (whole, partly):
            with whole:
                builder.store(as_reals(builder, load(builder, pointer, WIDTH)), out)
            with partly:
                values = as_reals(builder, load(builder, pointer, WIDTH, inside))
                builder.store(builder.select(inside, values, repeat(builder, arguments[2], WIDTH)), out)
        return builder.load(out)

    return _REAL(row, types.int64, types.float64), emit
