"""`nnlsfast deconvolve` in tiles. The run fills a store beside the output, which appears only when it is whole."""

import argparse
import dataclasses
import shutil
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from nnlsfast._cli import protection, summary
from nnlsfast._cli.inputs import Inputs
from nnlsfast._deconvolve import notes
from nnlsfast._deconvolve.estimate.camera import noise_estimates
from nnlsfast._deconvolve.estimate.sky import surface
from nnlsfast._deconvolve.optics import prepared
from nnlsfast._deconvolve.series import as_one
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.verdict import of_the_pilots
from nnlsfast._report import account
from nnlsfast._tiled import deconvolve_tiled
from nnlsfast._util.atomic import replace_folder
from nnlsfast._util.extras import require
from nnlsfast._util.locks import only_writer
from nnlsfast.io import _files, _ome_zarr


def restore(
    given: Inputs, target: Path, record: dict[str, Any], keywords: dict[str, Any], arguments: argparse.Namespace
) -> tuple[dict[str, Any], Any]:
    """Return the record with what was decided, and the table of sources if it is wanted."""
    with only_writer(work := protection.work_folder(target)):  # until the store has become the output
        try:
            return _restore(given, target, record, keywords, arguments)
        finally:
            with suppress(OSError):
                work.rmdir()  # if the run failed before its first tile


def _restore(
    given: Inputs, target: Path, record: dict[str, Any], keywords: dict[str, Any], arguments: argparse.Namespace
) -> tuple[dict[str, Any], Any]:
    for module in ("dask.array", "zarr"):
        require(module, "dask", "working in tiles")
    from nnlsfast._tiled.store import OtherRunError, Store

    division = {"tile": _tile(arguments.tile), "memory": arguments.memory, "scheduler": arguments.scheduler}
    settings = ImageSettings.checked_for_workers(**keywords)
    keywords = {"channel_axis": given.channel_axis, **keywords, **given.keywords(), **division}
    protection.check_work_folder(work := protection.work_folder(target), _ome_zarr.FULL_SIZE)
    names = _ome_zarr.names(given.axes, given.image.shape) if _files.format_of(target) is _ome_zarr else ""
    is_level = bool(names) and not given.encode and _ome_zarr.in_order(names) == tuple(range(len(names)))

    image = SimpleNamespace(data=given.image, dims=names.lower()) if names else given.image

    def fill() -> None:
        with _files.writing(work):
            deconvolve_tiled(image, given.psf, out=work / _ome_zarr.FULL_SIZE, **keywords)

    try:
        fill()
    except OtherRunError as error:
        if not arguments.overwrite:
            remedy = "pass the same input and flags, or --overwrite to start again"
            raise ValueError(f"{work} {error.cause}: {remedy}") from None
        shutil.rmtree(work)
        fill()

    store = Store(work / _ome_zarr.FULL_SIZE)
    sources = store.sources()
    record = {**record, "tile": store.record["run"]["tile"], "source_count": len(sources)}
    record |= _of_recipes(store.recipes() or [], given, settings, record)
    table = given.catalogue(sources) if arguments.catalog else None
    if is_level:
        with _files.writing(target):
            _ome_zarr.complete(work, names, given.file, record)
            replace_folder(work, target)
    else:
        _files.write(target, given.as_in_file(store.array), record)
        shutil.rmtree(work)
    return record, table


def _of_recipes(recipes: list[Any], given: Inputs, settings: ImageSettings, record: dict[str, Any]) -> dict[str, Any]:
    """Tiles have no chi-square in common, and the PSF's width is that before any correction."""
    frames = [_decided(recipe, settings.noise) if recipe else ("", None, {}) for recipe in recipes]
    found = summary.decisions(frames, given)
    fitted = [recipe for recipe in recipes if recipe]
    told = notes.joined([_notes(recipe) for recipe in recipes])
    own = account.of_method(settings.method.summary, settings.method.citation)
    own = dataclasses.replace(own, call=record["command"], psf_origin=given.psf_origin)
    channels = recipes[:: len(recipes) // len(found.get("channels", [None]))]
    plan = as_one([(recipe or fitted[0]).plan for recipe in channels], "channels")
    tiles = f"it is restored in overlapping tiles of {' x '.join(map(str, record['tile']))} pixels"
    counted = {"sources": record["source_count"]}
    psf = prepared(given.psf[0] if isinstance(given.psf, list) else given.psf, plan.shape)
    doubts = of_the_pilots([recipe.shared for recipe in fitted], settings)
    description = account.paragraph(own, found["fitted_noise"], found["nit"], plan, counted, (*told, tiles))
    return summary.outcome(settings.method.name, description, psf.values, told, doubts) | found


def _decided(recipe: Any, noise: str) -> tuple[str, int | None, dict[str, float]]:
    """The sky is that of the frame's centre."""
    plan = recipe.plan
    sky = float(np.mean(surface(plan, [n // 2 for n in plan.shape], [1] * len(plan.shape))))
    background = (plan.background or 0.0) + (sky if plan.subtracts_sky else min(sky, 0.0))
    noise = noise if noise != "auto" else "poisson" if plan.electrons_per_count else "gaussian"
    return noise, recipe.shared.nit, {**noise_estimates(plan), "background": background}


def _notes(recipe: Any) -> tuple[str, ...]:
    if not recipe:
        return ()
    return (
        *notes.on_slices(recipe.plan.slices, len(recipe.plan.shape)),
        *notes.on_the_spectrum(recipe.plan.psf_correction),
        *notes.on_the_sources(recipe.shared.refinement, len(recipe.plan.shape)),
    )


def _tile(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not all(part.isdecimal() for part in text.split(",")):
        raise ValueError(f"--tile {text} is not a shape: write it as in 512 or 64,256,256")
    return [int(part) for part in text.split(",")] if "," in text else int(text)
