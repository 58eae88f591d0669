"""Read a function's arguments from the flat payload that `calls` describes."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nnlsfast._runtime.compiler import raw_arrays

_WORD = ir.IntType(64)


def _type_of(item: Any) -> Any:
    if isinstance(item, tuple):
        return types.BaseTuple.from_types([_type_of(part) for part in item])
    name, _, axes = item.rstrip("]").partition("[")
    number = numba.from_dtype(np.dtype(name))
    return raw_arrays.RawArray(number, int(axes)) if axes else number


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, part, words) for part in kind])
    if isinstance(kind, raw_arrays.RawArray):
        data, *shape = itertools.islice(words, 1 + kind.ndim)
        return raw_arrays.build(context, builder, kind, builder.inttoptr(data, _WORD.as_pointer()), shape)
    if isinstance(kind, types.Float):
        address, _ = itertools.islice(words, 2)
        value = builder.load(builder.inttoptr(address, ir.DoubleType().as_pointer()))
        return context.cast(builder, value, types.float64, kind)
    return context.cast(builder, next(words), types.int64, kind)


@functools.cache
def reader(signature: tuple[Any, ...]) -> Any:
    """A compiled function from the payload's address to the tuple of arguments."""
    kind = _type_of(signature)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[0], _WORD.as_pointer())
        return _read(context, builder, kind, (builder.load(builder.gep(start, [_WORD(k)])) for k in itertools.count()))

    return intrinsic(lambda _, address: (kind(types.int64), emit))
