"""An image as a file holds it, apart from the format."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nnlsfast._util import checks as check
from nnlsfast._util.windows import Windowed

OVERSAMPLED = "detector pixels"  # the unit of a PSF that says only how finely it is sampled

# A unit's size in metres, seconds or degrees; its name in OME-Zarr, OME-XML, FITS and ImageJ; and other spellings.
ZARR, OME, FITS, IMAGEJ = range(4)
_UNITS: dict[str, tuple[tuple[Any, ...], ...]] = {
    "length": (
        (1e-6, "micrometer", "µm", "um", "micron", "μm", "\\u00B5m", "microns", "micrometre"),
        (1e-9, "nanometer", "nm", "nm", "nm"),
        (1e-3, "millimeter", "mm", "mm", "mm"),
        (1e-2, "centimeter", "cm", "cm", "cm"),
        (1.0, "meter", "m", "m", "m"),
        (1e-10, "angstrom", "Å", "Angstrom", "\\u00C5"),
        (1e-12, "picometer", "pm", "pm", "pm"),
        (0.0254, "inch", "in", None, "inch", "inches"),
    ),
    "time": (
        (1.0, "second", "s", "s", "sec"),
        (1e-3, "millisecond", "ms", "ms", "ms", "msec"),
        (1e-6, "microsecond", "µs", "us", "\\u00B5s", "μs", "usec"),
        (1e-9, "nanosecond", "ns", "ns", "ns"),
        (60.0, "minute", "min", "min", "min"),
        (3600.0, "hour", "h", "h", "hr"),
    ),
    "angle": (
        (1 / 3600, None, None, "arcsec", "arcsec"),
        (1.0, None, None, "deg", "deg", "degree", "degrees"),
        (1 / 60, None, None, "arcmin", "arcmin"),
        (1 / 3.6e6, None, None, "mas", "mas"),
    ),
}
_KNOWN = {name: (kind, row) for kind, rows in _UNITS.items() for row in rows for name in row[1:] if name}


class Scale(NamedTuple):
    """The `step` along an axis, in its `unit`."""

    step: float
    unit: str = ""

    def converted(self, unit: str) -> float | None:
        """The step in another unit, or None if the two are not of one kind."""
        own, other = _KNOWN.get(self.unit), _KNOWN.get(unit)
        return self.step * own[1][0] / other[1][0] if own and other and own[0] == other[0] else None


def written(scale: Scale, dialect: int, axis: str) -> Scale:
    """With a unit that the dialect allows on that axis, or with none."""
    kind, row = _KNOWN.get(scale.unit, (None, (1.0, None, None, None, scale.unit)))
    if dialect in (ZARR, OME) and kind != ("time" if axis == "T" else "length"):
        return Scale(scale.step)
    if kind == "length" and not row[1 + dialect]:
        return written(Scale(scale.converted("mm") or 0.0, "mm"), dialect, axis)
    return Scale(scale.step, row[1 + dialect] or "")


@dataclass(frozen=True)
class Stored:
    """Values, which need not be in memory, with what the file says of them."""

    data: Windowed
    axes: str  # a letter each: Time, Channel, colour Sample, Z, Y, X, or Q if the file does not say
    spacing: Mapping[str, Scale] = field(default_factory=dict)
    kind: str = ""  # the format, or its dialect, that it was read from
    extras: Mapping[str, Any] = field(default_factory=dict)  # metadata that only some formats can hold

    @property
    def has_true_scales(self) -> bool:
        """Plain TIFF and PNG state the size of a print."""
        return self.kind not in ("tiff", "png")


class AmbiguousError(ValueError):
    """A file holds several images."""

    def __init__(self, choices: list[str]) -> None:
        super().__init__(", ".join(choices[:12]) + (", ..." if len(choices) > 12 else ""))


class UnsupportedError(ValueError):
    """A file is sound, but of a kind that cannot be read. The message follows its name."""


def unnamed_axes(shape: tuple[int, ...]) -> str:
    """The last two axes that are not degenerate are the image's plane."""
    plane = [axis for axis, n in enumerate(shape) if n > 1][-2:]
    plane = plane if len(plane) == 2 else list(range(len(shape)))[-2:]
    names = dict(zip(reversed(plane), "XY", strict=False))
    return "".join(names.get(axis, "Q") for axis in range(len(shape)))


def plain(values: Any, name: str) -> Stored:
    """An array with no metadata."""
    array = check.not_empty(check.real_array(values, name), name)
    return Stored(array, unnamed_axes(array.shape))


def as_text(record: Mapping[str, Any]) -> str:
    """JSON in which no character means anything to FITS or XML, whatever the file names hold."""
    return json.dumps(record).translate({ord(c): f"\\u{ord(c):04x}" for c in "&<>'\x7f"})
