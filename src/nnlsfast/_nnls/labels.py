"""Put the axes of a batch's arguments in the order that it works in, by their pandas or xarray labels if they have any.

Rows follow `B`, which is too large to copy, and unknowns follow the columns of `A`.
"""

import re
from typing import Any

import numpy as np

from nnlsfast._util import checks as check

CORES = {
    "A": "mn",
    "B": "m",
    "weights": "m",
    **dict.fromkeys(("index", "total", "most", "sigma", "deviation"), ""),
    **dict.fromkeys(("lower", "upper", "l1", "ridge", "x0", "w"), "n"),
}


def arrange(given: dict[str, Any], axis: int) -> tuple[dict[str, Any], int]:
    """Arrays whose core axes are last, and where that axis was in `B`, counted from the end."""
    given = {name: value if hasattr(value, "shape") else as_array(value, name) for name, value in given.items()}
    ndim = max(given["B"].ndim, 1)
    if check.integer(axis, "axis", -ndim) >= ndim:
        raise ValueError(f"axis={axis} is beyond B of shape {given['B'].shape}: pass the axis that runs along A's rows")
    given["A"], axis = _rows_by_name(given["A"], given["B"], axis % ndim - ndim)
    *leading, rows = _moved(_dims(given["B"]) or [None], axis)
    names = {"m": rows, "n": (_dims(given["A"]) or [None])[-1]}
    known: dict[Any, tuple[str, Any]] = {}
    arranged = {}
    for name in sorted(given, key=["B", *CORES].index):
        value, core = given[name], CORES[name]
        order = [*leading, *(names[letter] for letter in core)]
        is_named = name != "B" and _fits(value, order)
        if is_named:
            value = value.expand_dims([dim for dim in order if dim not in value.dims]).transpose(*order)
        array, labels = _plain(value), _labels(value)
        if len(core) == 1 and axis != -1 and array.ndim > 1 and not is_named:
            missing = max(-axis - array.ndim, 0)
            array = array[(None,) * missing]
            labels = [None] * missing + labels
            array = array.transpose(_moved(list(range(array.ndim)), axis))
            labels = _moved(labels, axis)
        roles = [*range(len(core) - array.ndim, 0), *core][-array.ndim :]
        for position, (role, own) in enumerate(zip(roles, labels, strict=False)):
            if own is not None and (len(own) > 1 or role in names):
                other, wanted = known.setdefault(role, (name, own))
                array = array[(slice(None),) * position + (_order(own, wanted, name, other),)]
        arranged[name] = array
    return arranged, axis


def are_labelled(*values: Any) -> bool:
    return any(hasattr(value, "dims") or hasattr(value, "iloc") for value in values)


def as_array(value: Any, name: str) -> Any:
    is_masked = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    return np.ma.array(value) if is_masked else check.real_array(value, name)


def _moved(items: list[Any], axis: int) -> list[Any]:
    items = list(items)
    items.append(items.pop(axis))
    return items


def _dims(value: Any) -> list[Any]:
    """None for an axis without a name, or with the one that xarray makes up."""
    dims = getattr(value, "dims", [None] * value.ndim)
    return [None if re.fullmatch(r"dim_\d+", str(dim)) else dim for dim in dims]


def _rows_by_name(A: Any, B: Any, axis: int) -> tuple[Any, int]:
    """If one of the matrix's two dimensions is also in `B`, it is the rows."""
    matrix = _dims(A)[-2:]
    sides = _dims(B)
    shared = [dim for dim in matrix if dim is not None and dim in sides and A.sizes[dim] == B.sizes[dim]]
    if len(shared) != 1 or len(matrix) < 2:
        return A, axis
    return A.transpose(..., *matrix[:: 1 if shared[0] == matrix[0] else -1]), sides.index(shared[0]) - len(sides)


def _fits(value: Any, order: list[Any]) -> bool:
    """Whether its dimensions are among those of the batch, by name."""
    is_named = hasattr(value, "dims") and None not in order and len(set(order)) == len(order)
    return is_named and set(value.dims) <= set(order)


def _plain(value: Any) -> Any:
    if hasattr(value, "iloc"):
        array = value.to_numpy()
        return value.astype("Float64").to_numpy(float, na_value=np.nan) if array.dtype.kind == "O" else array
    return value.data if hasattr(value, "dims") else value


def _labels(value: Any) -> list[Any]:
    if hasattr(value, "dims"):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(value.axes) if hasattr(value, "iloc") else [None] * value.ndim


def _order(own: Any, wanted: Any, name: str, other: str) -> Any:
    """The index that puts labels in the order wanted."""
    if own.equals(wanted):
        return slice(None)
    if len(own) == len(wanted) and own.is_unique and wanted.is_unique and (order := own.get_indexer(wanted)).min() >= 0:
        return order
    if any(list(labels) == list(range(len(labels))) for labels in (own, wanted)):  # mere positions
        return slice(None)
    odd = [*own.difference(wanted, sort=False)[:2], *wanted.difference(own, sort=False)[:2]]
    cause = f"only one has {', '.join(map(repr, odd))}" if odd else "some are repeated"
    raise ValueError(
        f"the labels of {name} and {other} differ ({cause}): give them the same labels, with axis= if B's rows "
        "run along another axis, or pass their .values to match them by position"
    )
