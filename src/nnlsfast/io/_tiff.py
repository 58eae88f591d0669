"""TIFF through tifffile: plain, ImageJ's hyperstacks, and OME."""

import dataclasses
import functools
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast._util.windows import Lazy, Transposed, Window, Windowed, extent
from nnlsfast.io import _ome_xml, _raw
from nnlsfast.io._derived import mapped, stacked
from nnlsfast.io._image import IMAGEJ, OME, AmbiguousError, Scale, Stored, as_text, written
from nnlsfast.io._tone_curves import gamma_of

_MAX_CLASSIC = 2**32 - 2**25  # bytes, beyond which it takes BigTIFF
_TAG_UNITS = {2: "inch", 3: "cm"}
_ORIENTATION, _ICC_PROFILE, _NO_DATA = 274, 34675, 42113  # tags
_MIN_IS_WHITE, _PALETTE, _COLOUR_FILTER_ARRAY = 0, 3, 32803
_KEPT_FROM_IMAGEJ = ("mode", "loop", "fps", "Labels", "LUTs", "xorigin", "yorigin", "zorigin")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile logs damage and goes on with what is left, but half an image is worse than an error."""
    complaints: list[logging.LogRecord] = []
    log = logging.getLogger("tifffile")
    keep: Any = complaints.append  # as a filter, it also silences them
    log.addFilter(keep)
    try:
        with require("tifffile", "files", "TIFF").TiffFile(path) as file:
            least = logging.WARNING if file.is_mmstack else logging.ERROR  # it only warns of a stack's lost files
            yield file
    finally:
        log.removeFilter(keep)
    for message in (c.getMessage() for c in complaints if c.levelno >= least):
        raise ValueError(f"it is damaged: {message}")


def _decoded(path: Path, number: int, window: Window) -> NDArray[Any]:
    with _opened(path) as file:
        if extent(window) == (series := file.series[number]).shape:
            return series.asarray()
        with series.aszarr(level=0) as store:
            return require("zarr", "dask", "part of a compressed TIFF").open(store, mode="r")[window]


def read(path: Path, part: str | None) -> Stored:
    with _opened(path) as file:
        if not file.series:
            raise ValueError("it holds no image")
        choices = {str(k): one for k, one in enumerate(file.series) if not (k and one.keyframe.is_reduced)}
        forms = {(one.shape, one.dtype, one.kind == "ome") for one in choices.values()}
        are_planes = (
            not part and len(choices) > 1 and len(forms) == 1 and file.series[0].axes == "YX" and not file.is_ome
        )
        if part not in choices and (part or len(choices) > 1) and not are_planes:
            raise AmbiguousError([f"{k} {one.shape}" for k, one in choices.items()])
        number = int(part or 0)
        series = file.series[number]
        page = file.series[number].keyframe
        data = stacked([_values(path, file, int(k)) for k in choices]) if are_planes else _values(path, file, number)
        unit = _TAG_UNITS.get(page.resolutionunit, "")
        extras: dict[str, Any] = {}
        steps = {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if 0 < n < math.inf}
        spacing = {axis: Scale(step, unit) for axis, step in steps.items() if step != 1}
        if series.kind == "ome":
            spacing, extras = _ome_xml.describe(file.ome_metadata, number)
        elif file.is_imagej:
            spacing, extras = _imagej_metadata(file.imagej_metadata, steps, "Z" in series.axes)
            extras["channels"] = _labelled_channels(file.imagej_metadata)
        kind = "ome" if series.kind == "ome" else "imagej" if file.is_imagej else "tiff"
        axes = "Q" * are_planes + "".join(letter if letter in "TCSZYX" else "Q" for letter in series.axes)
        extras["orientation"] = int(page.tags.valueof(_ORIENTATION, 1))
        if (profile := page.tags.valueof(_ICC_PROFILE)) and kind == "tiff":
            extras |= {"icc": bytes(profile), "gamma": gamma_of(bytes(profile))}
        extras["bayer"] = page.photometric == _COLOUR_FILTER_ARRAY
        return _as_light(Stored(data, axes, spacing, kind, extras), page, file.imagej_metadata or {})


def _values(path: Path, file: Any, number: int) -> Windowed:
    series = file.series[number]
    if not (series.dataoffset is None or series.is_multifile or series.transform):
        return _raw.in_file(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    for one in series.pages:
        if one is None or not one.dataoffsets:
            raise ValueError("it lacks some of its planes")
        ends = map(sum, zip(one.dataoffsets, one.databytecounts, strict=True))
        _raw.require_length(Path(one.parent.filehandle.path), max(ends, default=0))
    return Lazy(functools.partial(_decoded, path.absolute(), number), series.shape, series.dtype)


def _as_light(image: Stored, page: Any, imagej: dict[str, Any]) -> Stored:
    """What the stored numbers stand for. To ImageJ and OME, a palette or an inversion is only a way to show them."""
    data, axes = image.data, image.axes
    floats = np.result_type(image.data.dtype, np.float32)
    if imagej.get("cf") == 0 and "c0" in imagej:  # a straight line, as for signed integers
        data = mapped(np.polynomial.Polynomial([imagej["c0"], imagej.get("c1", 1)]), data, dtype=floats)
    elif image.kind != "tiff":
        return dataclasses.replace(image, extras={**image.extras, "inverted": page.photometric == _MIN_IS_WHITE})
    elif (missing := page.tags.valueof(_NO_DATA)) is not None:
        data = mapped(functools.partial(_without, float(str(missing).replace(",", "."))), data, dtype=floats)
    elif page.photometric == _MIN_IS_WHITE and data.dtype.kind == "u":
        data = mapped(functools.partial(np.subtract, 2**page.bitspersample - 1), data, dtype=data.dtype)
    elif page.photometric == _PALETTE:
        table = page.colormap.T >> 8 * (page.colormap.max() > 255)
        is_grey = bool((table == table[:, :1]).all())
        look_up = functools.partial(np.take, table[:, 0] if is_grey else table, axis=0)
        data = mapped(look_up, data, dtype=np.uint8, colours=(3,) * (not is_grey))
        axes += "S" * (not is_grey)
    return dataclasses.replace(image, data=data, axes=axes)


def _without(missing: float, values: NDArray[Any]) -> NDArray[Any]:
    return np.where(values == missing, np.nan, values)


def _imagej_metadata(
    given: dict[str, Any], steps: dict[str, float], has_depth: bool
) -> tuple[dict[str, Scale], dict[str, Any]]:
    unit = str(given.get("unit", ""))
    steps = {**steps, "Z": given.get("spacing", float(has_depth))} if unit else {}  # ImageJ leaves out a step of 1
    spacing = {axis: Scale(abs(step), given.get(f"{axis.lower()}unit", unit)) for axis, step in steps.items() if step}
    if given.get("finterval"):
        spacing["T"] = Scale(given["finterval"], given.get("tunit", "sec"))
    optics = {"descends": True} if given.get("spacing", 0) < 0 else {}
    return spacing, {
        "optics": optics,
        "notes": given.get("Info"),
        "imagej": {k: given[k] for k in _KEPT_FROM_IMAGEJ if k in given},
    }


def _labelled_channels(given: dict[str, Any]) -> list[dict[str, str]]:
    """ImageJ labels every plane, and the channels vary fastest. A label's further lines are notes."""
    labels, count = given.get("Labels"), given.get("channels", 1)
    is_labelled = count > 1 and isinstance(labels, list) and len(labels) >= count
    return (
        [{"Name": label.partition("\n")[0]} if label else {} for label in given["Labels"][:count]]
        if is_labelled
        else []
    )


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    """In the dialect that the image came in or, where that cannot hold its metadata, as OME."""
    must_be_ome = path.name.lower().endswith((".ome.tif", ".ome.tiff")) or image.kind == "ome"
    image = _in_planes(image) if must_be_ome and not _named_for_ome(image) else image
    shape, dtype = image.data.shape, image.data.dtype
    axes = image.axes
    lengths = dict(zip(axes, shape, strict=True))
    is_big = math.prod(shape) * dtype.itemsize > _MAX_CLASSIC
    is_colour = lengths.get("S") in (3, 4) and axes.endswith(("YXS", "SYX"))
    planes = "separate" if axes.endswith("SYX") else "contig" if axes.endswith("YXS") else None
    options: dict[str, Any] = {
        "photometric": "rgb" if is_colour else "miniswhite" if image.extras.get("inverted") else "minisblack",
        "extratags": [(_ORIENTATION, "H", 1, turn, False)] if (turn := image.extras.get("orientation", 1)) != 1 else [],
        "planarconfig": planes,
        "bigtiff": is_big,
        "iccprofile": image.extras.get("icc") if image.kind == "tiff" else None,
    }
    notes = "\n".join(filter(None, [image.extras.get("notes"), f"nnlsfast = {as_text(record)}"]))
    in_tags = {"X", "Y"} == image.spacing.keys() and image.spacing["X"].unit in ("", *_TAG_UNITS.values())
    fits_imagej = (
        dtype in (np.float32, np.uint8, np.uint16) and not is_big and "".join(a for a in "TZCYX" if a in axes) == axes
    )
    named = _named_for_ome(image)
    has_units = any(written(scale, OME, axis).unit for axis, scale in image.spacing.items())
    if image.kind == "imagej" and fits_imagej and not must_be_ome:
        options |= {"imagej": True, "metadata": _for_imagej(image, notes), "resolution": _resolution(image)}
    elif named and (must_be_ome or image.kind == "imagej" or (has_units and not in_tags)):
        samples = lengths.get("S", 1)
        plane = (1, lengths["Y"], lengths["X"])
        stored = (samples, *plane, 1) if planes == "separate" else (1, *plane, samples)
        description = _ome_xml.compose(image, named, (math.prod(shape) // math.prod(stored), *stored), notes)
        options |= {"description": description, "metadata": None, "ome": False}
    else:
        options |= {"metadata": {"axes": axes, "nnlsfast": record}, "ome": False}
        if in_tags:
            unit = {name: code for code, name in _TAG_UNITS.items()}.get(image.spacing["X"].unit, 1)
            options |= {"resolution": _resolution(image), "resolutionunit": unit}
    offset, _ = require("tifffile", "files", "TIFF").imwrite(
        path, shape=shape, dtype=dtype, returnoffset=True, **options
    )
    _raw.fill(path, offset, image.data, dtype)


def _in_planes(image: Stored) -> Stored:
    """OME's planes are YX, even where the scan was XZ."""
    data, axes = (image.data, image.axes) if "Y" in image.axes else (stacked([image.data]), "Y" + image.axes)
    order = tuple(sorted(range(len(axes)), key=lambda axis: (axes[axis] != "Q", "YXS".find(axes[axis]))))
    return dataclasses.replace(image, data=Transposed(data, order), axes="".join(axes[axis] for axis in order))


def _named_for_ome(image: Stored) -> str | None:
    """OME has no unknown axis, so one takes the first free name. Positions, and any that are left, become images."""
    axes = image.axes
    for name in (letter for letter in "ZTC" if letter not in axes and not image.extras.get("has_positions")):
        axes = name.join(axes.rsplit("Q", 1))
    axes = axes.lstrip("Q")
    is_valid = len(set(axes)) == len(axes) and "Q" not in axes and axes.endswith(("YX", "YXS"))
    return axes if is_valid and ("S" not in axes or axes.endswith(("SYX", "S"))) else None


def _resolution(image: Stored) -> tuple[float, ...]:
    return tuple(1 / image.spacing.get(axis, Scale(1.0)).step for axis in "XY")


def _for_imagej(image: Stored, notes: str) -> dict[str, Any]:
    metadata = {**image.extras.get("imagej", {}), "axes": image.axes, "Info": notes}
    for axis, step, unit in (
        ("X", None, "unit"),
        ("Y", None, "yunit"),
        ("Z", "spacing", "zunit"),
        ("T", "finterval", "tunit"),
    ):
        if spacing := image.spacing.get(axis):
            metadata[unit] = written(spacing, IMAGEJ, axis).unit.encode("ascii", "backslashreplace").decode()
            metadata.update({step: spacing.step} if step else {})
    return metadata
