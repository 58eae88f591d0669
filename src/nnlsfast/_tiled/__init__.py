"""`deconvolve_tiled`: restore an image that is larger than memory."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike, DTypeLike, NDArray

from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._plan import Plan
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.settings import Callback, Penalties, Stop
from nnlsfast._util import checks as check
from nnlsfast._util.extras import require

_SHARE_OF_DEVICE = 0.7  # of its free memory; cuFFT keeps whole spectra, and work space


def deconvolve_tiled(
    image: Any,
    psf: ArrayLike | PsfGrid,
    *,
    out: Any = None,
    tile: int | Sequence[int] | None = None,
    memory: float | str | None = None,
    scheduler: Any = None,
    plan: Plan | None = None,
    electrons_per_count: float | None = None,
    read_noise: float | None = None,
    sources: ArrayLike | Literal["auto", "only"] | None = "auto",
    method: str | Method = "auto",
    noise: str = "auto",
    boundary: str = "free",
    background: ArrayLike | Literal["auto"] = 0.0,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    penalty: Penalties | Literal["auto"] = "auto",
    smoothing: float = 1.0,
    resolution: float | Sequence[float] | None = None,
    stop: Stop = "auto",
    max_iter: int | None = None,
    channel_axis: int | None = None,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    dtype: DTypeLike | None = None,
    workers: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Any:
    """`deconvolve` in overlapping tiles, on Dask. It returns a Dask array, and needs the `dask` extra.

    All tiles follow one plan, and the weights depend only on what lies near a pixel, so there are no seams.

    Parameters
    ----------
    image
        A NumPy, memory-mapped, Zarr or Dask array. So may `background`, `mask` and `weights` be.
        An xarray's `dims` name the axes of `out`.
    out
        A path, Zarr store or Zarr array to fill now. The same call resumes a run that was killed. Without it,
        nothing is read or computed until the returned array is. `tiled_sources(out)` then lists the point sources.
    tile
        The shape of the tiles, without their halo; by default chosen from `memory`.
    memory
        What the tiles in one process may take together, in bytes or as in `"2GiB"`; by default half of what it has,
        and on CUDA no more than 0.7 of what the GPU has free.
    scheduler
        With `out`: a `dask.distributed` client, cluster or address. By default the active client, or else threads.

    The other keywords are those of `deconvolve`, but `callback` must be None, and `progress` needs `out`.
    """
    settings = ImageSettings.checked_for_workers(**locals())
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
    job = Job(settings, image, psf, channel_axis, background=background, mask=mask, weights=weights)
    layout, budget = job.layout_for(tile), None if memory is None else check.memory(memory)
    with connected(scheduler, settings.workers) as runner:
        if settings.device == "cuda":
            free, job.gpu = runner.gpu()
            budget = budget or min(runner.memory, int(_SHARE_OF_DEVICE * (free or runner.memory)))
        if out is None:
            steps = [1] * len(job.framing.frame_axes)
            return Graph(job, Tiling.of(job, layout, budget or runner.memory, runner.threads, steps)).as_array()
        StoredRun(job, store, runner, layout, budget or runner.memory).run()
    return dask_array.from_zarr(store.array)


def tiled_sources(out: Any) -> NDArray[Any]:
    """The point sources of a finished `deconvolve_tiled(..., out=out)`, each listed once, as in `Result.sources`."""
    require("zarr", "dask", "tiled_sources")
    from nnlsfast._tiled.store import Store

    if not (store := Store(out)).record.get("complete"):
        raise ValueError("out holds no finished run: call deconvolve_tiled with it first, which also resumes one")
    return store.sources()
