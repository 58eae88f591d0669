"""Map `nnls_batch` over the blocks of Dask arrays."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_CORES = {"A": "(m,n)", "B": "(m)", "weights": "(m)", "x0": "(n)"}


def is_dask(value: Any) -> bool:
    """An xarray around a Dask array counts too."""
    array = sys.modules.get("dask.array")
    return array is not None and isinstance(_unwrapped(value), array.Array)


def _unwrapped(value: Any) -> Any:
    return value.data if hasattr(value, "dims") else value


def over_blocks(solve: Callable[..., Any], given: dict[str, Any], settings: dict[str, Any]) -> tuple[Any, Any]:
    import dask.array

    arrays = {}
    for name, value in given.items():
        if value is not None:
            array = dask.array.asanyarray(value.toarray() if scipy.sparse.issparse(value) else _unwrapped(value))
            core = range(array.ndim)[-2 if name == "A" else -1 :]
            arrays[name] = array.rechunk({axis: -1 if axis in core else None for axis in range(array.ndim)})
    # An empty batch of the same form meets every check now, rather than in some worker.
    cores = {name: array.shape[-2 if name == "A" else -1 :] for name, array in arrays.items()}
    solve(**{name: np.zeros((0, *core), arrays[name].dtype) for name, core in cores.items()}, **settings)

    def solve_block(*blocks: Any) -> Any:
        return solve(**dict(zip(names, blocks, strict=True)), **settings)

    names = list(arrays)
    signature = ",".join(_CORES[name] for name in names) + "->(n),()"
    X, norms = dask.array.apply_gufunc(
        solve_block, signature, *arrays.values(), meta=(np.empty(0), np.empty(0)), allow_rechunk=True
    )
    return X, norms
