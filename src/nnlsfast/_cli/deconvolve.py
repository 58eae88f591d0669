"""`nnlsfast deconvolve`."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from nnlsfast._cli import deconvolve_flags, inputs, output, protection, summary, tiled
from nnlsfast._deconvolve import deconvolve, footprint
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._runtime.machine import usable_memory
from nnlsfast._solve.result import Result
from nnlsfast._util.extras import require
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import Transposed, load
from nnlsfast.io import _catalogue, _files, _fits

add_arguments = deconvolve_flags.add_arguments

_SHARE_OF_MEMORY = 0.9


def run(arguments: argparse.Namespace) -> None:
    """Deconvolve one or more images. No parameter needs tuning."""
    in_tiles = _is_tiled(arguments)
    checked = ImageSettings.checked_for_workers if in_tiles else ImageSettings.checked
    settings = checked(**deconvolve_flags.keywords(arguments))
    out = Path(arguments.output)
    is_folder = arguments.output.endswith(("/", "\\")) or out.is_dir()
    is_one_file = _files.has_known_ending(out) and (not is_folder or out.suffix.lower() == ".zarr")
    images, psf_files = inputs.sorted_out(arguments, is_one_file)
    for name in _more_files(arguments):
        if in_tiles or len(images) > 1:
            raise ValueError(
                f"--{name.replace('_', '-')} needs a single image without tiles: pass one image, or a part of it"
            )
    if arguments.catalog and len(images) > 1:
        raise ValueError("--catalog is one file, but there are several images: restore them one by one")
    if arguments.report is not None:
        if in_tiles:
            raise ValueError("--report cannot draw a run in tiles: try it on a part that fits in memory")
        require("matplotlib", "plot", "--report")
    psfs, failed = inputs.read_psfs(psf_files, arguments), []
    is_batch = len(images) > 1 or (not is_one_file and (is_folder or any(map(_files.is_folder, arguments.files))))
    for path, target in zip(images, _targets(images, psf_files, is_batch, arguments), strict=True):
        try:
            given = inputs.gather(path, psfs, arguments)
            check_formats(target, given, arguments)
            if not in_tiles:
                check_memory(path, given, settings)
            _restore(path, given, target, summary.settings(path, psf_files, given, arguments), in_tiles, arguments)
        except (ValueError, FileNotFoundError, MemoryError) as error:
            if len(images) == 1:
                raise
            output.say("error", error)
            failed.append(path.name)
    if failed:
        raise ValueError(f"{len(failed)} of {len(images)} images are not restored: {', '.join(failed)}")


def check_formats(target: Path, given: inputs.Inputs, arguments: argparse.Namespace) -> None:
    for written in (target, *_more_files(arguments).values()):
        _files.check_format(written, given.file)


def _restore(
    path: Path,
    given: inputs.Inputs,
    target: Path,
    record: dict[str, Any],
    in_tiles: bool,
    arguments: argparse.Namespace,
) -> None:
    tell_notes(path, given, target, arguments)
    try:
        record = (tiled.restore if in_tiles else _restore_in_memory)(given, target, record, arguments)
    except _files.UnreadableError:
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    output.tell(arguments, summary.in_words(target, given, record))


def tell_notes(path: Path, given: inputs.Inputs, target: Path, arguments: argparse.Namespace) -> None:
    if "header" in given.file.extras and _files.format_of(target) is not _fits:
        warn(f"{target} cannot hold the FITS header and its WCS: write FITS to keep them")
    for note in given.notes:
        output.tell(arguments, f"{path}: {note}")


def _restore_in_memory(
    given: inputs.Inputs, target: Path, record: dict[str, Any], arguments: argparse.Namespace
) -> dict[str, Any]:
    keywords = deconvolve_flags.keywords(arguments) | given.keywords(in_memory=True)
    result = deconvolve(load(given.image), given.psf, channel_axis=given.channel_axis, **keywords)
    return save(result, given, target, record, arguments)


def save(
    result: Result,
    given: inputs.Inputs,
    target: Path,
    record: dict[str, Any],
    arguments: argparse.Namespace,
    views: int = 1,
) -> dict[str, Any]:
    """Return the record, with what was decided."""
    if not result.success:
        warn(f"{target}: the stopping rule was not met in {result.nit} iterations: raise --max-iter")
    frames = [(frame.noise, frame.nit, frame.estimates) for frame in result.frames or [result]]
    record = {**record, "method": result.method, "chi2": result.chi2, **summary.decisions(frames, given)}
    record |= {"notes": list(result.notes)} if result.notes else {}
    _files.write(target, given.as_in_file(result.x), record)
    for name, path in _more_files(arguments).items():
        values = np.broadcast_to(getattr(result, name := name.removesuffix("_out")), result.x.shape)
        stored = given.as_in_file(values.astype(result.x.dtype, copy=False), name in ("model", "extended"))
        _files.write(path, stored, {**record, "holds": name})
    if arguments.catalog:
        given.write_catalogue(arguments.catalog, result.sources, views)
    if arguments.report is not None:
        output.save_figure(result.plot(), _report_path(target, arguments))
    return record


def _more_files(arguments: argparse.Namespace) -> dict[str, Path]:
    return {
        name: path
        for name in ("model", "residual", "background_out", "extended")
        if (path := getattr(arguments, name, None))
    }


def _targets(images: list[Path], psfs: list[Path], is_batch: bool, arguments: argparse.Namespace) -> list[Path]:
    out = Path(arguments.output)
    targets = [out]
    if is_batch:
        if out.suffix and not (out.is_dir() or arguments.output.endswith(("/", "\\"))):
            raise ValueError(f"-o {out} is one file, but there are {len(images)} images: pass a folder, ending in /")
        if arguments.report and len(images) > 1:
            raise ValueError("--report FILE is one file, but there are several images: pass --report alone")
        targets = [out / _files.output_name(path) for path in images]
        if len(set(targets)) < len(targets):
            raise ValueError(
                f"two images have the same name, so one would replace the other in {out}: restore them in two calls"
            )
        if any(folder.is_dir() and out.exists() and out.samefile(folder) for folder in arguments.files):
            raise ValueError(f"-o {out} is an input, and inputs are never replaced: choose another folder")
        with _files.writing(out):
            out.mkdir(parents=True, exist_ok=True)
    check_outputs(targets, [*images, *psfs, *inputs.field_files(arguments)], arguments)
    return targets


def check_outputs(targets: list[Path], read: list[Path], arguments: argparse.Namespace) -> None:
    reports = [_report_path(target, arguments) for target in targets if arguments.report is not None]
    tables = [arguments.catalog] if arguments.catalog else []
    work = [protection.work_folder(target) for target in targets if _is_tiled(arguments)]
    written = [*targets, *_more_files(arguments).values(), *reports, *tables]
    for report in reports:
        output.check_figure(report)
    for table in tables:
        _catalogue.format_of(table)
    protection.check_outputs(written, read, arguments.overwrite, work)


def _is_tiled(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name, None) for name in ("memory", "tile", "scheduler"))


def _report_path(target: Path, arguments: argparse.Namespace) -> Path:
    return Path(arguments.report or f"{target}.report.png")


def check_memory(path: Path, given: inputs.Inputs, settings: ImageSettings, views: int = 1) -> None:
    image, psf = given.image, given.psf[0] if isinstance(given.psf, list) else given.psf
    dtype, arrays = settings.precision(image.dtype), [v for v in given.fields.values() if isinstance(v, Transposed)]
    shape = image.shape[-psf.ndim :]
    taps = footprint.padding(psf, shape, settings)
    need = footprint.bytes_per_element(settings, dtype, psf.ndim, psf) * footprint.working_size(shape, taps)
    need += 3 * dtype.itemsize * math.prod(image.shape) + sum(
        a.dtype.itemsize * math.prod(a.shape) for a in [image, *arrays]
    )
    if (need := need * (1 + views) // 2) > _SHARE_OF_MEMORY * (memory := usable_memory()):
        needed, there, half = map(footprint.in_words, (need, memory, memory / 2))
        raise MemoryError(
            f"{path} of shape {given.file.data.shape} needs {needed}, but there are {there}: "
            + (f"pass --memory {half.replace(' ', '')} to work in tiles" if views == 1 else "pass a part of the views")
        )
