"""Any kind of array as the inputs of tasks, each of which needs one window of it."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.array import Array
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import NDArray

from nnlsfast._util import checks as check
from nnlsfast._util.windows import MappedFile, Window, extent

Reader = Callable[[], NDArray[Any]]


class TiledInput:
    """An array that broadcasts to the image's shape."""

    def __init__(self, value: Any, name: str, shape: tuple[int, ...] | None = None) -> None:
        value = value.data if hasattr(value, "dims") else value  # xarray
        if isinstance(value, np.ndarray) or not (hasattr(value, "shape") and isinstance(value.dtype, np.dtype)):
            value = check.real_array(value, name)
        if not all(isinstance(n, int | np.integer) for n in value.shape):
            raise ValueError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
        self.array: Any = MappedFile.behind(value) or value
        self.shape = tuple(value.shape)
        self.dtype = value.dtype
        form = check.not_empty(check.real_array(np.broadcast_to(np.zeros((), self.dtype), self.shape), name), name)
        check.broadcast(form, shape or self.shape, name, "image")

    def reader(self, window: Window) -> Any:
        """An argument of a task, which arrives as a `Reader`. A window that leaves the array wraps around."""
        own = window[len(window) - len(self.shape) :]
        own = tuple(part if n > 1 else slice(0, 1) for part, n in zip(own, self.shape, strict=True))
        edges = [np.cumsum((0, *c)) for c in self.array.chunks] if self.is_dask else [(0, n) for n in self.shape]
        pieces: list[Any] = []
        for runs in itertools.product(*itertools.starmap(_runs, zip(own, edges, strict=True))):
            block, part, target = zip(*runs, strict=True)
            if self.is_dask:
                pieces.append(List(TaskRef((self.array.name, *block)), part, target))
            elif isinstance(self.array, np.ndarray):  # a view, so that a cluster is sent no more than it needs
                pieces.append(DataNode(None, (self.array[part], ..., target)))
            else:
                pieces.append(DataNode(None, (self.array, part, target)))
        return Task(None, partial, _assemble, List(*pieces), extent(own), self.dtype, extent(window))

    def origins(self) -> list[Any]:
        """The array itself or, for Dask, the objects that its graph starts from."""
        if not self.is_dask:
            return [self.array]
        return [node.value if isinstance(node, DataNode) else node for node in self.array.__dask_graph__().values()]

    @property
    def is_dask(self) -> bool:
        return isinstance(self.array, Array)


def _runs(span: slice, edges: Sequence[int]) -> list[tuple[int, slice, slice]]:
    """For each block that a span touches: its number, the part of it, and that part's place in the span."""
    runs = []
    at = span.start
    while at < span.stop:
        start = at % edges[-1]
        block = int(np.searchsorted(edges, start, "right")) - 1
        first = int(start - edges[block])
        length = int(min(edges[block + 1] - start, span.stop - at))
        runs.append((block, slice(first, first + length), slice(at - span.start, at - span.start + length)))
        at += length
    return runs


def _assemble(pieces: list[Any], shape: tuple[int, ...], dtype: np.dtype[Any], full: tuple[int, ...]) -> NDArray[Any]:
    out = np.empty(shape, dtype.newbyteorder("="))
    for array, part, target in pieces:
        values = array[part]
        if np.ma.is_masked(values):
            out = out.astype(np.result_type(out, np.float32), copy=False)
            values = values.astype(out.dtype).filled(np.nan)
        out[target] = values
    return np.broadcast_to(out, full)
