"""Windowed arrays that are made from others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.windows import Window, Windowed


@dataclass(frozen=True)
class Planes:
    """Like arrays along a new first axis."""

    planes: Sequence[Windowed]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.planes), *self.planes[0].shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{plane.dtype for plane in self.planes})

    def __getitem__(self, window: Window) -> NDArray[Any]:
        return np.array([plane[window[1:]] for plane in self.planes[window[0]]], self.dtype)


@dataclass(frozen=True)
class Mapped:
    """A function of each value, which may give a last axis of `colours`. It must pickle, to reach a cluster.

    If there is an array `beside` it, the function takes that one's values too.
    """

    array: Windowed
    function: Callable[..., NDArray[Any]]
    dtype: np.dtype[Any]
    colours: tuple[int, ...] = ()
    beside: Windowed | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.array.shape, *self.colours

    def __getitem__(self, window: Window) -> NDArray[Any]:
        own = len(self.array.shape)
        colours: Any = (..., *window[own:])
        values = (np.asarray(one[window[:own]]) for one in (self.array, self.beside) if one is not None)
        return self.function(*values).astype(self.dtype)[colours]
