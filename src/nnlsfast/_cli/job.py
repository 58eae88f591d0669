"""Restore one file as a command asks, and write its outputs."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._cli import deconvolve_flags, inputs, output, protection, summary, tiled
from nnlsfast._deconvolve import footprint
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._images import deconvolve
from nnlsfast._plan import Plan
from nnlsfast._runtime.machine import usable_memory
from nnlsfast._solve.result import Result
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import Transposed, load
from nnlsfast.io import _catalogue, _files, _fits

_SHARE_OF_MEMORY = 0.9


class Outcome(NamedTuple):
    """The `record` in each output, and the `table` of sources if `--catalog` asks for one."""

    record: dict[str, Any]
    table: Any


class Job:
    """What the images of a command share."""

    def __init__(self, psf_files: list[Path], arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._psf_files = psf_files
        self._psfs = inputs.read_psfs(psf_files, arguments)
        self._psf_origin = summary.origin_in(psf_files) if psf_files else None

    @functools.cached_property
    def _keywords(self) -> dict[str, Any]:
        return deconvolve_flags.keywords(self._arguments)

    @functools.cached_property
    def _settings(self) -> ImageSettings:
        return settings_of(self._arguments)

    def gather(self, path: Path) -> inputs.Inputs:
        given = inputs.gather(path, self._psfs, self._arguments)
        return dataclasses.replace(given, psf_origin=[self._psf_origin, *given.notes]) if self._psf_origin else given

    def check(self, path: Path, given: inputs.Inputs, target: Path) -> None:
        check_formats(target, given, self._arguments)
        if not is_tiled(self._arguments):
            check_memory(path, given, self._settings)

    def restore(
        self, path: Path, given: inputs.Inputs, target: Path, command: str, plan: Plan | None = None
    ) -> Outcome:
        """A `plan` is that of the batch's camera."""
        arguments = self._arguments
        record = summary.settings(path, self._psf_files, given, command, arguments)
        tell_notes(path, given, target, arguments)
        try:
            if is_tiled(arguments):
                outcome = Outcome(*tiled.restore(given, target, record, self._keywords, arguments))
            else:
                keywords = self._keywords | given.keywords(in_memory=True)
                keywords["plan"] = plan or keywords["plan"]
                result = deconvolve(load(given.image), given.psf, channel_axis=given.channel_axis, **keywords)
                shared = ("the camera's offset and gain are measured on several files of the batch",) * bool(plan)
                outcome = save(
                    dataclasses.replace(result, notes=(*result.notes, *shared)), given, target, record, arguments
                )
        except _files.UnreadableError:
            raise
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        output.tell(arguments, summary.in_words(target, given, outcome.record))
        return outcome


def settings_of(arguments: argparse.Namespace) -> ImageSettings:
    checked = ImageSettings.checked_for_workers if is_tiled(arguments) else ImageSettings.checked
    return checked(**deconvolve_flags.keywords(arguments))


def is_tiled(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name, None) for name in ("memory", "tile", "scheduler"))


def check_formats(target: Path, given: inputs.Inputs, arguments: argparse.Namespace) -> None:
    for written in (target, *more_files(arguments).values()):
        _files.check_format(written, given.file)


def tell_notes(path: Path, given: inputs.Inputs, target: Path, arguments: argparse.Namespace) -> None:
    if "header" in given.file.extras and _files.format_of(target) is not _fits:
        warn(f"{target} cannot hold the FITS header and its WCS: write FITS to keep them")
    for note in given.notes:
        output.tell(arguments, f"{path}: {note}")


def save(
    result: Result,
    given: inputs.Inputs,
    target: Path,
    record: dict[str, Any],
    arguments: argparse.Namespace,
    views: int = 1,
) -> Outcome:
    """The record gets what was decided."""
    result = given.annotated(result, call=record["command"])
    record = record | summary.of_result(result, given)
    _files.write(target, given.as_in_file(result.x), record)
    for name, path in more_files(arguments).items():
        values = np.broadcast_to(getattr(result, name := name.removesuffix("_out")), result.x.shape)
        stored = given.as_in_file(values.astype(result.x.dtype, copy=False), name in ("model", "extended"))
        _files.write(path, stored, {**record, "holds": name})
    for path in _reports(target, arguments):
        output.save_figure(result.plot(), path)
    return Outcome(record, given.catalogue(result.sources, views) if arguments.catalog else None)


def write_catalogue(outcome: Outcome, arguments: argparse.Namespace) -> None:
    if arguments.catalog:
        _catalogue.write(arguments.catalog, outcome.table, outcome.record)


def more_files(arguments: argparse.Namespace) -> dict[str, Path]:
    return {
        name: path
        for name in ("model", "residual", "background_out", "extended")
        if (path := getattr(arguments, name, None))
    }


def _reports(target: Path, arguments: argparse.Namespace) -> list[Path]:
    return [] if arguments.report is None else [Path(arguments.report or f"{target}.report.png")]


def outputs(target: Path, arguments: argparse.Namespace) -> list[Path]:
    """Those of one image. The catalogue is one for all."""
    for report in (reports := _reports(target, arguments)):
        output.check_figure(report)
    return [target, *more_files(arguments).values(), *reports]


def work_folders(targets: Sequence[Path], arguments: argparse.Namespace) -> list[Path]:
    return [protection.work_folder(target) for target in targets if is_tiled(arguments)]


def check_outputs(
    written: Sequence[Path],
    read: Sequence[Path],
    arguments: argparse.Namespace,
    work: Sequence[Path] = (),
    is_ours: Callable[[Path], bool] = lambda path: False,
) -> None:
    if arguments.catalog:
        _catalogue.format_of(arguments.catalog)
    read = [*read, *filter(None, [getattr(arguments, "settings", None)])]
    written = [*written, *filter(None, [arguments.catalog])]
    protection.check_outputs(written, read, lambda path: arguments.overwrite or is_ours(path), work)


def check_memory(path: Path, given: inputs.Inputs, settings: ImageSettings, views: int = 1) -> None:
    image = given.image
    psf = given.psf[0] if isinstance(given.psf, list) else given.psf
    dtype = settings.precision(image.dtype)
    arrays = [v for v in given.fields.values() if isinstance(v, Transposed)]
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
