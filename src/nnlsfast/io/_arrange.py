"""From files, with their axes in any order and their own pixel sizes, to the arguments of `deconvolve`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.report import with_account
from nnlsfast._solve.result import Result
from nnlsfast._util.naming import option
from nnlsfast._util.windows import Transposed, load
from nnlsfast.io import _encoding, _optics
from nnlsfast.io._blind import estimated_psfs
from nnlsfast.io._image import OVERSAMPLED, Scale, Stored
from nnlsfast.psf import oversampled

_ORDER = "QTCSZYX"
_ALIKE, _MAX_APART = 0.02, 40.0  # pixel sizes: their relative difference, and their ratio
_MIN_PLANES = 5
_AXIS_NAMES = {"Q": "frame", "T": "time", "C": "channel", "S": "colour", "Z": "plane", "Y": "row"}


@dataclass(frozen=True)
class Arranged:
    """The arrays have the frames' axes first, then the channels', then the PSF's."""

    file: Stored  # as in its file, with any unknown axis named
    order: tuple[int, ...]
    psf: Any
    channel_axis: int | None
    notes: Sequence[str]  # what was done to get the PSF
    psf_origin: Sequence[str]  # the same for a methods section
    encode: _encoding.Encode | None  # from light to the values that the file would store

    @property
    def image(self) -> Transposed:
        return Transposed(self.file.data, self.order)

    @property
    def axes(self) -> str:
        return "".join(self.file.axes[axis] for axis in self.order)

    @property
    def frame_axes(self) -> str:
        return self.axes[-(self.psf[0] if isinstance(self.psf, list) else self.psf).ndim :]

    def annotated(self, result: Result, **fields: Any) -> Result:
        """With the origin of the PSF, the size of a pixel and the name of each frame, and with further `fields`."""
        result = with_account(result, psf_origin=tuple(self.psf_origin), **self._pixel_size(), **fields)
        outer = range(len(self.axes) - len(self.frame_axes))
        order = sorted(outer, key=lambda axis: axis != self.channel_axis)  # frames are numbered channel by channel
        labels = (
            ", ".join(filter(None, map(self._label, order, index)))
            for index in np.ndindex(*(self.image.shape[axis] for axis in order))
        )
        frames = (with_account(frame, label=label) for frame, label in zip(result.frames, labels, strict=False))
        return dataclasses.replace(result, frames=tuple(frames))

    def _pixel_size(self) -> dict[str, Any]:
        scales = [self.file.spacing.get(axis) for axis in self.frame_axes]
        for unit in ("µm", "arcsec") if self.file.has_true_scales else ():
            if all(steps := tuple(scale and scale.converted(unit) for scale in scales)):
                return {"steps": steps, "unit": unit}
        return {}

    def _label(self, axis: int, k: int) -> str:
        letter = self.axes[axis]
        channels = self.file.extras.get("channels") or ()
        if self.image.shape[axis] == 1:
            return ""
        if letter == "C" and k < len(channels) and channels[k].get("Name"):
            return f"channel {k} ({channels[k]['Name']})"
        if letter == "T" and (step := self.file.spacing.get("T")):
            return f"time {k} ({k * step.step:.4g} {step.unit})"
        return f"{_AXIS_NAMES[letter]} {k}"

    def as_in_file(self, restored: Any, is_picture: bool = True) -> Stored:
        """A residual or a background stays in linear light."""
        data = Transposed(restored, tuple(np.argsort(self.order).tolist()))
        return dataclasses.replace(self.file, data=self.encode(data) if self.encode and is_picture else data)


def arrange(
    file: Stored,
    name: str,
    psfs: Sequence[Stored],
    *,
    axes: str | None = None,
    optics: Mapping[str, Any] | None = None,
    source: str = "",
    voxel_size: Sequence[float] = (),
) -> Arranged:
    """`psfs` has one file for all channels, or one for each. With none, their `source` is the "optics" or an
    "estimate" from the image. By default it is the optics, if any are given or the file states them. A `voxel_size`
    in nm overrules the file's.
    """
    shape = file.data.shape
    psfs = [_tidied(_encoding.as_light(psf)[0]) for psf in psfs]
    optics = optics or {}
    file, encode = _encoding.as_light(file)
    if axes:
        file = renamed(file, declared(axes, name, shape))
        if "Z" in file.axes and not {"C", "S"} & set(file.axes):  # the PSF's planes are then mislabelled alike
            psfs = [renamed(psf, "ZYX") if psf.axes == "CYX" else psf for psf in psfs]
    else:
        wanted = psfs[0] if psfs else Stored(np.zeros(1), "ZYX"[-len(voxel_size or "YX") :])
        file = renamed(file, _guessed(file, wanted, name, len(psfs) > 1))
    file = _calibrated(file, name, voxel_size) if voxel_size else file
    order = tuple(sorted(range(len(shape)), key=lambda axis: _ORDER.index(file.axes[axis])))
    lengths = {file.axes[axis]: shape[axis] for axis in order}
    ordered = "".join(file.axes[axis] for axis in order)
    channel = max("CS", key=lambda letter: lengths.get(letter, 0))
    spatial = [a for a in ordered if a in "ZYX"]
    lacking = [] if psfs or source or optics else _optics.lacking(file)
    if not psfs and (source == "estimate" or lacking):
        if len(shape) > 2 and ordered.endswith("QYX"):  # whether that is a depth shows in its blur
            spatial.insert(0, "Q")
        place = ordered.index(channel) if channel in ordered else None
        several, notes = estimated_psfs(Transposed(file.data, order), len(spatial), place, name)
        origin = list(notes)
        if lacking and not {"aperture", "wavelength"} <= set(lacking):
            remedy = option(f"a psf from nnlsfast.psf, which needs its {lacking[0]}", f"--{', --'.join(lacking)}")
            notes.append(f"the file states only some of its optics: for a PSF from those, pass {remedy}")
    elif not psfs:
        several, notes = _optics.psfs_for(file, name, lengths.get(channel, 1), optics)
        origin = [*notes, _optics.THEORY]
    else:
        split = [one for psf in psfs for one in _by_channel(psf, len(spatial), lengths.get(channel))]
        if split[0].data.shape[len(spatial) :] or len(split) not in (1, lengths.get(channel)):
            raise ValueError(
                f"{name} has axes {file.axes} of shape {shape}, which {len(split)} PSF with axes {psfs[0].axes} of "
                f"shape {psfs[0].data.shape} does not suit: pass another PSF, or name the image's axes, as in "
                f"{_axes('ZYX')}. For a file of several PSFs, use {option('psf.grid', '--grid')}"
            )
        matched = [_matched(one, file, name, spatial) for one in split]
        several = [values for values, _ in matched]
        notes = list(dict.fromkeys(note for _, note in matched if note))
        origin = ["the point-spread function (PSF) is supplied by the user", *notes]
    # Naming some outer axis as channels tells `deconvolve` that a last axis of 3 is no colour.
    looks_coloured = len(shape) > several[0].ndim and shape[order[-1]] in (3, 4)
    channel_axis = ordered.index(channel) if channel in ordered else 0 if looks_coloured else None
    return Arranged(file, order, several if len(several) > 1 else several[0], channel_axis, notes, origin, encode)


def in_file(shape: tuple[int, ...], file: Stored) -> tuple[int, ...] | None:
    """The shape, with as many axes as the file, of a map that broadcasts to it or that is one frame or plane of it."""
    whole = file.data.shape
    spatial = [axis for axis, letter in enumerate(file.axes) if letter in "ZYX"]
    for axes in (range(len(whole)), spatial):
        lengths = dict(zip(reversed(axes), reversed(shape), strict=False))
        if len(lengths) == len(shape) and all(n in (1, whole[axis]) for axis, n in lengths.items()):
            return tuple(lengths.get(axis, 1) for axis in range(len(whole)))
    return None


def _axes(letters: str) -> str:
    return option(f"read(..., axes={letters!r})", f"--axes {letters}")


def declared(given: str, name: str, shape: tuple[int, ...]) -> str:
    axes = given.upper()
    known = given.upper().replace("Q", "")
    if len(axes) == sum(n > 1 for n in shape):  # degenerate axes need no name
        letters = iter(axes)
        axes = "".join(next(letters) if n > 1 else "Q" for n in shape)
    if len(axes) != len(shape) or not set(axes) <= set(_ORDER) or len(set(known)) < len(known) or "X" not in axes:
        raise ValueError(f"{_axes(given)} does not suit {name} of shape {shape}: give each axis a letter of TCZYX")
    return axes


def renamed(file: Stored, axes: str) -> Stored:
    return dataclasses.replace(file, axes=axes)


def _calibrated(file: Stored, name: str, sizes: Sequence[float]) -> Stored:
    axes = "".join(axis for axis in "ZYX" if axis in file.axes and file.data.shape[file.axes.index(axis)] > 1)
    if len(sizes) not in (len(axes), 3):
        raise ValueError(f"--voxel-size does not suit {name} with axes {file.axes}: pass one for each of {axes}")
    stated = {axis: Scale(size, "nm") for axis, size in zip(axes if len(sizes) < 3 else "ZYX", sizes, strict=True)}
    return dataclasses.replace(
        file, spacing={**file.spacing, **stated}, kind=file.kind if file.has_true_scales else "ome"
    )


def _tidied(psf: Stored) -> Stored:
    """In memory, without degenerate axes, and with any channels first."""
    values = load(psf.data)
    kept = [k for k, n in enumerate(psf.data.shape) if n > 1 or psf.axes[k] in "YX"]
    axes = "".join(psf.axes[k] for k in kept).replace("S", "C")
    values = values.reshape([values.shape[k] for k in kept])
    if "C" in axes:
        values = np.moveaxis(values, axes.index("C"), 0)
        axes = "C" + axes.replace("C", "", 1)
        if (values[:3] == values[0]).all() and len(values) <= 4:  # grey, saved as colour
            values = values[0]
            axes = axes[1:]
    return dataclasses.replace(psf, data=values, axes=axes)


def _by_channel(psf: Stored, spatial: int, channels: int | None) -> list[Stored]:
    values = load(psf.data)
    if "C" in psf.axes or (values.ndim == spatial + 1 and len(values) == channels):
        return [dataclasses.replace(psf, data=one, axes=psf.axes[1:]) for one in values]
    return [psf]


def _guessed(file: Stored, psf: Stored, name: str, has_channels: bool) -> str:
    axes = file.axes
    shape = file.data.shape
    if (
        file.kind == "npy"
        and "Q" in axes
        and len(shape) > max(2, len(psf.axes))
        and shape[-1] in (3, 4)
        and shape[-2] > 4
    ):
        raise ValueError(
            f"{name} has shape {shape}, whose last axis may be colours: "
            f"pass {_axes('YXC')} if so, or else {_axes('ZYX')}"
        )
    if psf.axes == "CYX" and "Z" not in axes and _comes_into_focus(load(psf.data).max(axis=(1, 2))):
        raise ValueError(
            f"{name} has a PSF whose channels come into focus like planes: pass {_axes('ZYX')}, or {_axes('CYX')}"
        )
    unknown = [axis for axis, n in enumerate(shape) if axes[axis] == "Q" and n > 1]
    needs = (("Z", len(psf.axes.lstrip("C")) >= 3), ("C", "C" in psf.axes or has_channels))
    for letter, axis in zip(
        (one for one, needed in needs if needed and one not in axes), reversed(unknown), strict=False
    ):
        if letter == "Z" and file.kind == "fits" and psf.axes[0] == "Q" and psf.data.shape[0] == shape[axis]:
            raise ValueError(
                f"{name} of shape {shape} may be a volume, or bands with a PSF each: "
                f"pass {_axes('ZYX')} or {_axes('CYX')}"
            )
        axes = axes[:axis] + letter + axes[axis + 1 :]
    return axes


def _comes_into_focus(peaks: NDArray[Any]) -> bool:
    is_centred = len(peaks) >= _MIN_PLANES and abs(peaks.argmax() - len(peaks) // 2) <= 1
    return bool(is_centred and max(peaks[0], peaks[-1]) < peaks.max() / 2)


def _matched(psf: Stored, file: Stored, name: str, spatial: list[str]) -> tuple[Any, str]:
    """The PSF on the image's pixels, along the axes for which both files state them."""
    values = load(psf.data)
    ratios, changes = [], []
    for axis, letter in zip("ZYX"[-values.ndim :], spatial[-values.ndim :], strict=True):
        own = psf.spacing.get(letter if letter in psf.axes else axis)
        wanted = file.spacing.get(letter)
        ratio = 1.0
        if own and own.unit == OVERSAMPLED and not (wanted and wanted.unit == OVERSAMPLED):
            ratio = 1 / own.step
        elif own and wanted and psf.has_true_scales and file.has_true_scales and (step := wanted.converted(own.unit)):
            ratio = step / own.step
        elif own and letter in "YX" and psf.extras.get("oversampling"):  # the two scales cannot be compared
            ratio = psf.extras["oversampling"] / (file.extras.get("oversampling") or 1)
        ratios.append(1.0 if abs(ratio - 1) < _ALIKE else ratio)
        changes += [f"{letter} {own.step:.4g} to {own.step * ratio:.4g} {own.unit}"] if own and ratios[-1] != 1 else []
    if not changes:
        return values, ""
    if max(*ratios, 1 / min(ratios)) > _MAX_APART:
        raise ValueError(
            f"{name} and its PSF state very different pixel sizes ({', '.join(changes)}): correct the wrong file, "
            f"or pass {option('the .data of the PSF', '--keep-psf-scale')}"
        )
    return oversampled(values, ratios), f"the PSF is resampled to the image's pixels ({', '.join(changes)})"
