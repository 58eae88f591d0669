"""Windowed arrays that are made from others."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnlsfast._util.windows import Lazy, Window, Windowed, extent


def stacked(planes: Sequence[Windowed]) -> Lazy:
    """Like arrays along a new first axis."""
    dtype = np.result_type(*{plane.dtype for plane in planes})
    return Lazy(functools.partial(_stack, planes, dtype), (len(planes), *planes[0].shape), dtype)


def _stack(planes: Sequence[Windowed], dtype: DTypeLike, window: Window) -> NDArray[Any]:
    return np.array([plane[window[1:]] for plane in planes[window[0]]], dtype)


def mapped(function: Callable[..., Any], *arrays: Windowed, dtype: DTypeLike, colours: tuple[int, ...] = ()) -> Lazy:
    """A function of each value of some like arrays, which may give a last axis of `colours`."""
    return Lazy(functools.partial(_map, function, arrays, dtype), (*arrays[0].shape, *colours), np.dtype(dtype))


def _map(function: Callable[..., Any], arrays: Sequence[Windowed], dtype: DTypeLike, window: Window) -> NDArray[Any]:
    own = len(arrays[0].shape)
    return function(*(np.asarray(one[window[:own]]) for one in arrays)).astype(dtype)[..., *window[own:]]


def with_more_axes(array: Windowed, shape: tuple[int, ...]) -> Lazy:
    """The `shape` has further axes of length 1."""
    return Lazy(functools.partial(_reshape, array, shape), shape, array.dtype)


def _reshape(array: Windowed, shape: tuple[int, ...], window: Window) -> NDArray[Any]:
    parts = (part for part, n in zip(window, shape, strict=True) if n > 1)
    return np.reshape(array[tuple(next(parts) if n > 1 else slice(0, 1) for n in array.shape)], extent(window))
