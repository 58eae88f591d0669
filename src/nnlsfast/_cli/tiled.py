"""`nnlsfast deconvolve` in tiles. The run fills a store beside the output, which appears only when it is whole."""

import argparse
import shutil
from pathlib import Path
from typing import Any

from nnlsfast import _checks as check
from nnlsfast import _files
from nnlsfast._atomic import replace_folder
from nnlsfast._cli import deconvolve_flags, summary
from nnlsfast._cli.inputs import Inputs
from nnlsfast._extras import require
from nnlsfast._files import ome_zarr

_SAMPLED_ONLY = ("ignored", "saturated")  # counts that would be the sample's, not the image's


def restore(given: Inputs, target: Path, record: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    for module in ("dask.array", "zarr"):
        require(module, "dask", "working in tiles")
    from nnlsfast._tiled.job import Job
    from nnlsfast._tiled.resumable import Filling
    from nnlsfast._tiled.runner import connected
    from nnlsfast._tiled.store import OtherRunError, Store

    settings = deconvolve_flags.settings(arguments)
    job = Job(settings, arguments.noise, arguments.boundary, given.image, given.psf, given.channel_axis, **given.fields)
    layout, work = job.layout_for(_tile(arguments.tile)), target.with_name(f"{target.name}.partial")
    if work.exists() and not all(entry.name.isdecimal() or entry.name.startswith("zarr.") for entry in work.iterdir()):
        raise FileExistsError(f"{work} is needed for the run, but holds other files: move it, or choose another name")
    names = ome_zarr.names(given.axes, given.image.shape) if _files.format_of(target) is ome_zarr else ""
    is_level = bool(names) and ome_zarr.in_order(names) == tuple(range(len(names)))

    with connected(arguments.scheduler, settings.workers) as runner:
        memory = check.memory(arguments.memory) if arguments.memory else runner.memory

        def fill() -> tuple[Store, Any]:
            store = Store(work / ome_zarr.FULL_SIZE)
            return store, Filling(job, store, runner, layout, memory).run(list(names.lower()) or None)

        try:
            store, recipes = fill()
        except OtherRunError as error:
            if not arguments.overwrite:
                cause = str(error).partition(":")[0].replace("out", str(work), 1)
                raise ValueError(f"{cause}: pass the same input and flags, or --overwrite to start again") from None
            shutil.rmtree(work)
            store, recipes = fill()

    frames = [
        (r.decision.noise, r.nit, {k: v for k, v in r.decision.estimates.items() if k not in _SAMPLED_ONLY})
        for r in recipes
        if r
    ]
    record = {**record, "tile": store.record["run"]["tile"], **summary.decisions(frames)}
    if is_level:
        with _files.writing(target):
            ome_zarr.complete(work, names, given.picture, record)
            replace_folder(work, target)
    else:
        _files.write(target, given.as_in_file(store.array), record)
        shutil.rmtree(work)
    return record


def _tile(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not all(part.isdecimal() for part in text.split(",")):
        raise ValueError(f"--tile {text} is not a shape: write it as in 512 or 64,256,256")
    return [int(part) for part in text.split(",")] if "," in text else int(text)
