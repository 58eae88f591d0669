"""`deconvolve_tiled`: restore an image that is larger than memory."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Unpack

from numpy.typing import ArrayLike, NDArray

from nnlsfast._deconvolve.options import Options, with_options
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._util import checks as check
from nnlsfast._util.extras import require

_SHARE_OF_DEVICE = 0.7  # of its free memory; cuFFT keeps whole spectra, and work space


@with_options
def deconvolve_tiled(
    image: Any,
    psf: ArrayLike | PsfGrid,
    *,
    out: Any = None,
    tile: int | Sequence[int] | None = None,
    memory: float | str | None = None,
    scheduler: Any = None,
    **keywords: Unpack[Options],
) -> Any:
    """Deconvolve an image that is too large for memory, in overlapping tiles. This needs the `dask` extra.

    It returns a Dask array. All tiles share one noise model, and the regularisation weight of a pixel depends only on
    its surroundings, so the tiles join without visible seams. The keywords that are not listed here are those of
    `deconvolve`, except that `callback` must be None, and that `progress` works only with `out`.

    Parameters
    ----------
    image
        A NumPy, memory-mapped, Zarr or Dask array. `background`, `mask` and `weights` may be such arrays too. If the
        image is an xarray, its `dims` name the axes of `out`.
    out
        A path, Zarr store or Zarr array, which is filled before the call returns. If the run is interrupted, the same
        call resumes it, and afterwards `tiled_sources(out)` lists the point sources. Without `out`, nothing is read or
        computed until you compute the returned array.
    tile
        The shape of a tile, without its overlap. By default it is chosen from `memory`.
    memory
        The memory that all the tiles in one process may use together, in bytes or as text such as `"2GiB"`. The default
        is half of the process's memory and, on CUDA, at most 0.7 of the GPU's free memory.
    scheduler
        A `dask.distributed` client, cluster or address, for use with `out`. The default is the active client or, if
        there is none, threads.
    """
    settings = ImageSettings.checked_for_workers(**keywords)
    dask_array = require("dask.array", "dask", "deconvolve_tiled")
    from nnlsfast._tiled.graphs import Graph
    from nnlsfast._tiled.job import Job, Tiling
    from nnlsfast._tiled.runner import connected

    if out is None and scheduler is not None:
        raise ValueError("scheduler needs out, as a lazy array runs where it is computed: pass it to .compute()")
    if out is not None:
        require("zarr", "dask", "out")
        from nnlsfast._stored import stores
        from nnlsfast._tiled.resumable import StoredRun
        from nnlsfast._tiled.store import Store

        store = Store(out)
        settings = stores.as_begun(settings, store.record)
    job = Job(settings, image, psf, keywords)
    layout = job.layout_for(tile)
    budget = None if memory is None else check.memory(memory)
    with store.locked() if out is not None else nullcontext(), connected(scheduler, settings.workers) as runner:
        if settings.device == "cuda":
            free, job.gpu = runner.gpu()
            budget = budget or min(runner.memory, int(_SHARE_OF_DEVICE * (free or runner.memory)))
        if out is None:
            steps = [1] * len(job.framing.frame_axes)
            return Graph(job, Tiling.of(job, layout, budget or runner.memory, runner.threads, steps)).as_array()
        StoredRun(job, store, runner, layout, budget or runner.memory).run()
    return dask_array.from_zarr(store.array)


def tiled_sources(out: Any) -> NDArray[Any]:
    """Return the point sources of a finished `deconvolve_tiled(..., out=out)`, in a table like `Result.sources`."""
    require("zarr", "dask", "tiled_sources")
    from nnlsfast._tiled.store import Store

    if not (store := Store(out)).record.get("complete"):
        raise ValueError("out holds no finished run: call deconvolve_tiled with it first, which also resumes one")
    return store.sources()
