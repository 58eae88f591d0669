"""Numba's type for the arrays of `_runtime.raw_arrays`, and the LLVM code of their operations."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)


class RawArray(types.Type):
    """Numba's type for it."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"view({dtype}, {ndim})")

    def indexed(self, index: Any) -> Any:
        """The type of `array[index]`."""
        parts = list(index) if isinstance(index, types.BaseTuple) else [index]
        *leading, last = parts
        if all(isinstance(part, types.Integer) for part in leading) and isinstance(
            last, types.Integer | types.SliceType
        ):
            left = self.ndim - len(parts) + isinstance(last, types.SliceType)
            return RawArray(self.dtype, left) if left else self.dtype
        return None


@register_model(RawArray)
class _Model(models.StructModel):
    """Its layout in memory."""

    def __init__(self, manager: Any, kind: RawArray) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("shape", types.UniTuple(types.int64, kind.ndim))]
        super().__init__(manager, kind, members)


make_attribute_wrapper(RawArray, "shape", "shape")


def parts(builder: Any, kind: RawArray, value: Any) -> tuple[Any, list[Any]]:
    return builder.extract_value(value, 0), [builder.extract_value(value, [1, axis]) for axis in range(kind.ndim)]


def build(context: Any, builder: Any, kind: RawArray, data: Any, shape: list[Any]) -> Any:
    value = context.get_value_type(kind)(ir.Undefined)
    value = builder.insert_value(value, builder.bitcast(data, value.type.elements[0]), 0)
    for axis, length in enumerate(shape):
        value = builder.insert_value(value, length, [1, axis])
    return value


def locate(context: Any, builder: Any, kind: RawArray, value: Any, indices: list[Any]) -> tuple[Any, list[Any]]:
    """The address and the shape of what lies at the leading `indices`, unchecked."""
    data, shape = parts(builder, kind, value)
    offset = indices[0]
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, shape[axis], flags=["nsw"])
        offset = builder.add(offset, indices[axis], flags=["nsw"]) if axis < len(indices) else offset
    return builder.gep(data, [offset]), shape[len(indices) :]


def _select(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    (kind, index), (value, given) = signature.args[:2], arguments[:2]
    is_tuple = isinstance(index, types.BaseTuple)
    pairs = list(zip(index, cgutils.unpack_tuple(builder, given), strict=True)) if is_tuple else [(index, given)]
    indices, kept = [], []
    for length, (part_type, part) in zip(parts(builder, kind, value)[1], pairs, strict=False):
        if isinstance(part_type, types.SliceType):
            start, stop = (builder.extract_value(part, k) for k in (0, 1))
            kept.append(builder.sub(builder.select(builder.icmp_signed("<", stop, length), stop, length), start))
            indices.append(start)
            continue
        indices.append(context.cast(builder, part, part_type, types.int64))
        if context.enable_boundscheck:
            with builder.if_then(builder.icmp_unsigned(">=", indices[-1], length), likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    data, shape = locate(context, builder, kind, value, indices)
    return data, kept + shape


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    return lambda array, index: array.indexed(index) if isinstance(array, RawArray) else None


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda array, index, value: types.none if isinstance(array, RawArray) and array.indexed(index) else None


@type_callable(len)
def _type_len(_: Any) -> Any:
    return lambda array: types.int64 if isinstance(array, RawArray) else None


@lower_builtin(operator.getitem, RawArray, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, shape = _select(context, builder, signature, arguments)
    if shape:
        return build(context, builder, signature.return_type, data, shape)
    return context.unpack_value(builder, signature.return_type, data, align=_alignment(context, data))


@lower_builtin(operator.setitem, RawArray, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = _select(context, builder, signature, arguments)[0]
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, data, align=_alignment(context, data))
    return context.get_dummy_value()


def _alignment(context: Any, pointer: Any) -> int | None:
    return 8 if isinstance(pointer.type.pointee, ir.VectorType) else None


@lower_builtin(len, RawArray)
def _len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


@intrinsic
def address(_: Any, array: Any) -> Any:
    return types.int64(array), lambda _, builder, __, given: builder.ptrtoint(
        builder.extract_value(given[0], 0), ir.IntType(64)
    )


@intrinsic
def reshaped(_: Any, array: Any, dtype: Any, shape: Any) -> Any:
    kind = RawArray(dtype.dtype, len(shape))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[2])
        return build(context, builder, kind, builder.extract_value(arguments[0], 0), lengths)

    return kind(array, dtype, types.UniTuple(types.int64, len(shape))), emit
