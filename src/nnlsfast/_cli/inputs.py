"""Which of a command's files are images and which are PSFs, and all else that is read for an image."""

import argparse
import dataclasses
import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._cli import deconvolve_flags, labels
from nnlsfast._deconvolve.footprint import in_words
from nnlsfast._deconvolve.frames import OnlyMask
from nnlsfast._operators.psf_grid import alike
from nnlsfast._runtime.machine import usable_memory
from nnlsfast._util.windows import Transposed, load, whole
from nnlsfast.io import _arrange, _catalogue, _encoding, _files, _fits
from nnlsfast.io._derived import mapped, with_more_axes
from nnlsfast.io._image import Stored
from nnlsfast.psf import grid, measure, recenter

_FIELDS = ("background", "mask", "weights", "rms", "read_noise")
PSF_SOURCES = ("measure", "optics", "estimate")  # the words that --psf takes in place of a file
_MAX_PSF_VALUES = 2**28


@dataclass(frozen=True)
class Inputs(_arrange.Arranged):
    """With the background, the mask, the weights and the read noise."""

    fields: dict[str, Any]
    keeps_damaged: bool
    labels: Transposed | None

    def keywords(self, in_memory: bool = False) -> dict[str, Any]:
        fields = {name: load(v) if in_memory and isinstance(v, Transposed) else v for name, v in self.fields.items()}
        only = False if fields["mask"] is None else OnlyMask(fields["mask"])
        return {**fields, "mask": only} if self.keeps_damaged else fields

    def catalogue(self, sources: NDArray[Any], views: int = 1) -> Any:
        """Those of several `views` of a frame have its labels."""
        table = _catalogue.table_of(sources, self.file, self.frame_axes)
        if self.labels is not None:
            rows = sources.copy()
            rows["frame"] //= views
            table["label"] = labels.at(self.labels, rows, self.image.shape, self.channel_axis)
        return table


def in_memory(file: Stored, path: Path, copies: int) -> NDArray[Any]:
    """`copies` is how many arrays of float64 the caller will make."""
    if (need := 8 * copies * math.prod(file.data.shape)) > usable_memory():
        raise MemoryError(f"{path} has shape {file.data.shape}, and needs {in_words(need)}: pass a smaller part")
    return load(file.data)


def sorted_out(arguments: argparse.Namespace, is_one_output: bool) -> tuple[list[Path], list[Path]]:
    """The images, with each folder of a batch as its files, and the PSF files."""
    files = arguments.files
    named = arguments.psf or []
    is_for_optics = deconvolve_flags.optics(arguments) or (deconvolve_flags.voxel_size(arguments) and not is_one_output)
    if named or is_for_optics or len(files) == 1:
        images = files
        psfs = [Path(name) for name in named if name not in PSF_SOURCES]
    else:
        images, psfs = files[:-1], files[-1:]
        is_grid = arguments.grid and math.prod(arguments.grid) == len(images) and is_one_output
        if len(images) > 1 and (is_grid or _are_psfs_of(images[0], files[1:], arguments, is_one_output)):
            images, psfs = files[:1], files[1:]
    if psfs and (flags := list(deconvolve_flags.optics(arguments))):
        flag = flags[0].replace("descends", "later_planes").replace("_", "-")
        raise ValueError(f"--{flag} is for making a PSF, but a PSF is given: leave one out")
    is_volume = is_one_output or any(len(np.squeeze(psf.data).shape) > 2 for psf in read_psfs(psfs, arguments))
    return [one for path in images for one in _members(path, is_volume)], psfs


def _are_psfs_of(image: Path, others: list[Path], arguments: argparse.Namespace, is_one_output: bool) -> bool:
    try:
        first = _files.read(image, arguments.hdu)
        rest = [_files.read(path, arguments.psf_hdu) for path in others]
    except (OSError, ValueError):  # which is told when the file's turn comes
        return False
    lengths = zip((arguments.axes or first.axes).upper(), first.data.shape, strict=False)
    has_as_many = any(axis in "CS" + "Q" * is_one_output and n == len(others) for axis, n in lengths)
    return has_as_many and (is_one_output or len({one.data.shape for one in rest}) == 1)


def _members(path: Path, is_volume: bool) -> list[Path]:
    if not _files.is_folder(path):
        return [path]
    members = _files.members(path)
    if is_volume:
        try:
            is_volume = sum(n > 1 for n in _files.read(members[0]).data.shape) == 2
        except ValueError:
            is_volume = False
    return [path] if is_volume else members


def _as_asked(file: Stored, arguments: argparse.Namespace) -> Stored:
    return dataclasses.replace(
        file, extras={**file.extras, **dict.fromkeys(_encoding.STATED if arguments.as_stored else ())}
    )


def read_psfs(paths: list[Path], arguments: argparse.Namespace) -> list[Any]:
    psfs = []
    for path in paths:
        file = _as_asked(_files.read(path, arguments.psf_hdu, "--psf-hdu"), arguments)
        if math.prod(file.data.shape) > _MAX_PSF_VALUES:
            raise ValueError(f"{path} has shape {file.data.shape}, above the limit of 2**28 values for a PSF")
        spacing = {} if arguments.keep_psf_scale else file.spacing
        psfs.append(dataclasses.replace(file, data=in_memory(file, path, copies=6), spacing=spacing))
    if arguments.positions and not (arguments.grid and psfs):
        raise ValueError("--positions is for a grid of PSFs from files: pass those, and --grid")
    return _nodes(psfs, arguments.grid) if arguments.grid and psfs else psfs


def _nodes(files: list[Stored], cells: list[int]) -> list[Stored]:
    """A PSF for each cell, from as many files, or from the leading axes of one."""
    count = math.prod(cells)
    first, *others = files
    if len(files) == count:
        return files
    values = load(first.data)
    leading = [k for k in range(1, values.ndim) if math.prod(values.shape[:k]) == count and values.ndim - k <= 3]
    if others or not leading:
        raise ValueError(
            f"--grid asks for {count} PSFs, but there are {len(files)} files, the first of shape {values.shape}: "
            "pass a file for each, or one with all of them along its leading axes"
        )
    k = leading[-1]
    return [
        dataclasses.replace(first, data=one, axes=first.axes[k:]) for one in values.reshape(count, *values.shape[k:])
    ]


def _on_grid(file: Stored, path: Path, nodes: list[Stored], arguments: argparse.Namespace) -> _arrange.Arranged:
    voxel = deconvolve_flags.voxel_size(arguments)
    each = [_arrange.arrange(file, str(path), [node], axes=arguments.axes, voxel_size=voxel) for node in nodes]
    grids = []
    for psfs in zip(*(one.psf if isinstance(one.psf, list) else [one.psf] for one in each), strict=True):  # by channel
        cells = (*arguments.grid, *[1] * (psfs[0].ndim - len(arguments.grid)))
        nodes_at = iter(arguments.positions or ())
        positions = [next(nodes_at, None) if n > 1 else None for n in cells]
        grids.append(grid(np.reshape(same := alike(psfs), (*cells, *same[0].shape)), positions))
    return dataclasses.replace(each[0], psf=grids if len(grids) > 1 else grids[0])


def gather(path: Path, psfs: list[Stored], arguments: argparse.Namespace) -> Inputs:
    if arguments.rms and arguments.weights:
        raise ValueError("--rms and --weights exclude each other: pass one")
    file = _as_asked(_files.read(path, arguments.hdu, "--hdu"), arguments)
    source = next((name for name in arguments.psf or () if name in PSF_SOURCES), "")
    if source == "estimate" and (psfs or arguments.grid or deconvolve_flags.optics(arguments)):
        raise ValueError("--psf estimate takes one PSF from the image alone: leave out other PSFs, optics and --grid")
    is_measured = source == "measure"
    if is_measured:
        axes = "ZYX" if "Z" in (arguments.axes or file.axes).upper() else "YX"
        psfs = [Stored(np.ones((1,) * len(axes)).repeat(2, 0), axes)]  # only to say how many axes are blurred
    if arguments.grid and psfs and not is_measured:
        given = _on_grid(file, path, psfs, arguments)
    else:
        optics = deconvolve_flags.optics(arguments) | ({"grid": arguments.grid} if arguments.grid else {})
        if (voxel := deconvolve_flags.voxel_size(arguments)) and not source and len(arguments.files) > 1:
            source = "optics"  # or a PSF among the files of a batch would be restored as an image, in silence
        choices = {"axes": arguments.axes, "optics": optics, "source": source, "voxel_size": voxel}
        given = _arrange.arrange(file, str(path), psfs, **choices)
    given = _measured(given, path, arguments.grid) if is_measured else given
    if arguments.recenter:
        psf = [recenter(one) for one in given.psf] if isinstance(given.psf, list) else recenter(given.psf)
        given = dataclasses.replace(given, psf=psf)
    fields = {name: _field(getattr(arguments, name), name, given) for name in _FIELDS}
    if (rms := fields.pop("rms")) is not None:
        weights = functools.partial(_fits.as_weights, -2.0)
        is_file = isinstance(rms, Transposed)
        fields["weights"] = (
            Transposed(mapped(weights, rms.array, dtype=float), rms.order) if is_file else float(weights(rms))
        )
    elif fields["weights"] is None and file.extras.get("weights") is not None:
        fields["weights"] = Transposed(file.extras["weights"], given.order)
    if (text := getattr(arguments, "labels", None)) and not arguments.catalog:
        raise ValueError("--labels adds a column to the table of sources: pass --catalog too")
    regions = labels.checked(_field(text, "labels", given), text) if text else None
    return Inputs(**vars(given), fields=fields, keeps_damaged=arguments.keep_damaged, labels=regions)


def _measured(given: _arrange.Arranged, path: Path, cells: list[int] | None) -> _arrange.Arranged:
    """From the first frame of each channel."""
    image = given.image
    outer = len(given.axes) - given.psf.ndim
    channel = given.channel_axis if given.channel_axis is not None and given.axes[given.channel_axis] in "CS" else None
    psfs, notes = [], []
    cells = cells and [*cells, *[1] * (given.psf.ndim - len(cells))]
    for k in range(1 if channel is None else image.shape[channel]):
        window = [slice(k, k + 1) if axis == channel else slice(0, 1) for axis in range(outer)]
        try:
            values, found = measure(
                image[(*window, *whole(image.shape[outer:]))][(0,) * outer], grid=cells, full_output=True
            )
        except ValueError as error:
            may_be_stack = given.axes.endswith("QYX") and image.shape[-3] > 1
            remedy = ". Only its first plane was used: if its planes are a stack, pass --axes ZYX" * may_be_stack
            raise ValueError(f"{path}: {error}{remedy}") from error
        psfs.append(values)
        notes.append(f"{values if cells else f'a PSF of shape {values.shape}'} is measured {in_numbers(found)}")
    return dataclasses.replace(given, psf=psfs if len(psfs) > 1 else psfs[0], notes=notes, psf_origin=notes)


def in_numbers(found: Any) -> str:
    return f"from {len(found.sources)} sources, with FWHM {' x '.join(f'{width:.2f}' for width in found.fwhm)} pixels"


def field_files(arguments: argparse.Namespace) -> list[Path]:
    files = [file_and_part(given)[0] for name in (*_FIELDS, "labels") if (given := getattr(arguments, name, None))]
    files += deconvolve_flags.places_file(arguments)
    return [*files, arguments.plan] if getattr(arguments, "plan", None) else files


def file_and_part(given: str) -> tuple[Path, str | None]:
    file, _, part = given[:-1].rpartition("[") if given.endswith("]") else (given, "", "")
    return Path(file), part or None


def _field(text: str | None, name: str, given: _arrange.Arranged) -> Any:
    """A number, or one for each channel, or `FILE`, or `FILE[HDU]`."""
    if text is None or (name == "background" and text == "auto"):
        return text
    shape = given.file.data.shape
    flag = f"--{name.replace('_', '-')}"
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        data = (file := _files.read(*file_and_part(text), f"{flag} 'FILE[NUMBER]'")).data
        if name == "mask" and file.extras.get("bad_bits", -1) != -1:
            data = mapped(functools.partial(_fits.has_bits, file.extras["bad_bits"]), data, dtype=bool)
    else:
        if len(numbers) == 1:
            return numbers[0]
        lengths = [n if axis in "CS" else 1 for axis, n in zip(given.file.axes, shape, strict=True)]
        if len(numbers) != math.prod(lengths):
            raise ValueError(
                f"{flag} {text} does not suit {math.prod(lengths)} channels: pass one value, or one for each"
            )
        data = np.reshape(numbers, lengths)
    if not (widened := _arrange.in_file(tuple(data.shape), given.file)):
        raise ValueError(f"{flag} {text} has shape {data.shape}, but the image has {shape}: pass that, or one frame's")
    return Transposed(with_more_axes(data, widened), given.order)
