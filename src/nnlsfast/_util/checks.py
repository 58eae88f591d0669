"""Checks on arguments, whose errors name the argument, the cause and the remedy."""

import difflib
import math
import numbers
import weakref
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util import device_arrays
from nnlsfast._util.extras import require

DEVICES = ("cpu", "cuda")


def real_array(value: Any, name: str) -> NDArray[Any]:
    """`value` as a plain array of real numbers, copied only if it must be."""
    if device_arrays.holds(value):
        value = device_arrays.to_host(value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array: pass an array of numbers ({error})") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but only real data are supported: pass its .real or its abs()")
    if array.dtype.kind not in "biuf":
        found = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, not {found}: load or convert it first")
    return array


def finite_array(value: Any, name: str) -> NDArray[Any]:
    array = real_array(value, name)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values: replace them, for example with {name}.filled(0)")
    if array.dtype.kind == "f" and (bad := array.size - np.count_nonzero(np.isfinite(array))):
        raise ValueError(f"{name} has {bad} non-finite values (NaN or inf): replace them with numbers")
    return array


def not_empty(array: NDArray[Any], name: str) -> NDArray[Any]:
    if array.size == 0 or array.ndim == 0:
        raise ValueError(f"{name} is empty or a scalar (shape {array.shape}): pass an array that holds data")
    return array


def broadcast(array: NDArray[Any], shape: tuple[int, ...], name: str, like: str) -> NDArray[Any]:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit {like} of shape {shape}: "
            "pass that shape, or one that broadcasts to it"
        ) from None


def unflattened(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    return array.reshape(shape) if array.shape == (math.prod(shape),) else array


def field(array: NDArray[Any], shape: tuple[int, ...], name: str, like: str) -> NDArray[Any] | float:
    """One number, or a value for every element of `shape`."""
    return float(array) if array.ndim == 0 else broadcast(array, shape, name, like)


def weights(value: Any, shape: tuple[int, ...], like: str) -> NDArray[Any] | float:
    if value is None:
        return 1.0
    array = finite_array(value, "weights")
    if (array < 0).any():
        raise ValueError("weights has negative values: pass inverse variances, and 0 to ignore a value")
    if not array.any():
        raise ValueError("weights are all zero, which leaves nothing to fit: make some of them positive")
    return field(array, shape, "weights", like)


def choice(value: Any, names: Collection[str], name: str) -> str:
    """One of `names`, given in any letter case."""
    if isinstance(value, str) and value.lower() in names:
        return value.lower()
    near = difflib.get_close_matches(str(value).lower(), list(names), n=1)
    hint = f"did you mean {near[0]!r}? Choose" if near else "choose"
    raise ValueError(f"{name}={value!r} is unknown: {hint} one of {', '.join(map(repr, names))}")


def integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}: pass a whole number from {least} up")
    if int(value) < least:
        raise ValueError(f"{name}={value} is too small: pass a whole number from {least} up")
    return int(value)


def number(value: Any, name: str, low: float = 0.0, high: float = math.inf, *, closed: bool = False) -> float:
    """A finite number between `low` and `high`, which are allowed themselves if `closed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}: pass a float")
    value = float(value)
    if not math.isfinite(value) or not (low <= value <= high if closed else low < value < high):
        limits = f"{'at least' if closed else 'above'} {low:g}"
        if high < math.inf:
            limits += f" and {'at most' if closed else 'below'} {high:g}"
        raise ValueError(f"{name}={value:g} is out of range: pass a finite number {limits}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def workers(value: Any) -> int | None:
    """A number of threads, or None for all, which SciPy's -1 also means."""
    everything = value is None or (isinstance(value, numbers.Integral) and value == -1)
    return None if everything else integer(value, "workers", 1)


def memory(value: Any) -> int:
    """Bytes, from a number or from text such as `"1.5GiB"`."""
    if isinstance(value, str):
        try:
            value = require("dask.utils", "dask", "memory").parse_bytes(value)
        except (ValueError, OverflowError):
            raise ValueError(f"memory={value!r} is not a size: pass bytes, or text such as '500MB' or '2GiB'") from None
    return int(number(value, "memory"))


def device(value: Any) -> str:
    name = choice(value, DEVICES, "device")
    if name == "cuda":
        device_arrays.driver()  # says what is missing
    return name


def shape(value: Any, name: str) -> tuple[int, ...]:
    lengths = value if np.iterable(value) else (value,)
    return tuple(integer(length, f"each length in {name}", 1) for length in lengths)


def precision(value: Any) -> np.dtype[Any]:
    try:
        dtype = np.dtype(value).newbyteorder("=")
    except TypeError:
        dtype = None
    if dtype is None or dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype={value!r} is not supported: pass numpy.float32, numpy.float64 or None")
    return dtype


_PSFS = weakref.WeakValueDictionary[int, Any]()  # one can be as large as the stack that it blurs


def psf(value: Any) -> NDArray[np.float64]:
    """A private, read-only copy of a point-spread function, unless it is one already."""
    if _PSFS.get(id(value)) is value is not None:
        return value
    array = np.array(not_empty(finite_array(value, "psf"), "psf"), np.float64, order="C")
    if array.ndim > 3:
        raise ValueError(f"psf has {array.ndim} axes (shape {array.shape}): pass one with 1, 2 or 3")
    if not array.any():
        raise ValueError("psf is all zeros, so it does not describe a blur: pass the image of a point source")
    array.flags.writeable = False
    return _PSFS.setdefault(id(array), array)
