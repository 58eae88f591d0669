"""A PSF for each channel, from the optics that a file states, or that the user gives.

`extras["optics"]` has the objective's `aperture` and `index`, and for each of the `channels` what is known of its
`microscope`, `wavelength` and `excitation` in nm, and `pinhole` or else `widest_pinhole` in Airy units. If the focus
`descends` from plane to plane, it nears the cover slip of an inverted microscope.
"""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnlsfast import psf
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn
from nnlsfast.io._image import Stored

MICROSCOPES: dict[str, Any] = {
    "widefield": psf.widefield,
    "confocal": psf.confocal,
    "light-sheet": psf.light_sheet,
    "two-photon": psf.two_photon,
}
THEORY = (
    "the PSF's model is that of vector diffraction (Richards and Wolf 1959, Proceedings of the Royal Society A 253, "
    "358), with any mismatch of refractive indices (Gibson and Lanni 1992, Journal of the Optical Society of America A "
    "9, 154)"
)
# Modes without a model come first, since a file may call them confocal or widefield as well.
_MODES = {
    "harmonic": "harmonic-generation",
    r"\bsted": "STED",
    "tirf|totalinternal": "TIRF",
    r"structured|\bi?sim\b": "structured-illumination",
    "brightfield": "bright-field",
    "multiphoton": "two-photon",
    "confocal": "confocal",
    "spim|sheet": "light-sheet",
    "wide": "widefield",
}
_IMMERSIONS = {"oil": 1.515, "water": 1.33, "waterdipping": 1.33, "glycerol": 1.47, "silicone": 1.406, "air": 1.0}
_WIDEST_DRY, _WIDEST_IN_WATER = 0.96, 1.26  # apertures
_DIPPING = "light-sheet", "two-photon"  # microscopes whose lenses are in water even at a low aperture
_LENGTHS = "wavelength", "excitation", "depth", "thickness"
_USUAL_PINHOLE = 0.2, 1.3  # Airy units, within which its size changes the PSF little
_MAX_PLANES, _MAX_PIXELS = 64, 90  # from the centre of a PSF


def described(aperture: Any, media: Sequence[Any], channels: list[dict[str, Any]], descends: bool) -> dict[str, Any]:
    """Files write 0 for what they do not know. Of the `media`, each an index or a name, the first known one counts."""

    def known(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in given.items() if isinstance(value, str) or (value or 0) > 0}

    indices = (_IMMERSIONS.get(one.lower()) if isinstance(one, str) else one for one in media)
    index = next((one for one in indices if (one or 0) > 0), None)
    return {
        **known({"aperture": aperture, "index": index, "descends": descends}),
        "channels": [known(one) for one in channels],
    }


def microscope_for(mode: str | None) -> str | None:
    """From a file's words for how a channel was taken."""
    return next((kind for pattern, kind in _MODES.items() if re.search(pattern, mode or "", re.IGNORECASE)), None)


def airy_units(diameter: Any, magnification: Any, wavelength: Any, aperture: Any) -> float | None:
    """For a pinhole's `diameter` in nm. Scanners add a magnification of their own, so this is the most it can be."""
    if not (diameter and magnification and wavelength and aperture):
        return None
    return diameter / magnification / (1.22 * wavelength / aperture)


def lacking(file: Stored) -> list[str]:
    """The flags that a PSF from the file's optics would need. A microscope that has no model needs none."""
    own = file.extras.get("optics", {})
    channels = [{**own, **one} for one in own.get("channels") or [{}]]
    if any(one.get("microscope", "widefield") not in MICROSCOPES for one in channels):
        return []
    axes = (axis for axis, n in zip(file.axes, file.data.shape, strict=True) if axis in "ZYX" and n > 1)
    has_voxels = file.has_true_scales and all(a in file.spacing and file.spacing[a].converted("nm") for a in axes)
    return [*dict.fromkeys(key for one in channels for key in _missing(one)), *["voxel-size"] * (not has_voxels)]


def psfs_for(file: Stored, name: str, count: int, given: Mapping[str, Any]) -> tuple[list[Any], list[str]]:
    """A PSF for each of `count` channels, and a note on each."""
    lengths = {axis: n for axis, n in zip(file.axes, file.data.shape, strict=True) if axis in "ZYX" and n > 1}
    axes = "".join(axis for axis in "ZYX" if axis in lengths)
    steps = {a: file.spacing[a].converted("nm") if a in file.spacing and file.has_true_scales else None for a in axes}
    own = file.extras.get("optics", {})
    channels = []
    for k in range(count):
        optics = {**own, **(own["channels"][k] if len(own.get("channels", ())) == count else {})}
        for key, value in given.items():
            if isinstance(value, list) and key != "grid" and len(value) not in (1, count):
                raise ValueError(f"--{key} has {len(value)} values, but {name} has {count} channels: pass one for each")
            optics[key] = value[k % len(value)] if isinstance(value, list) and key != "grid" else value
        channels.append(optics)
    if unknown := [one["microscope"] for one in channels if one.get("microscope", "widefield") not in MICROSCOPES]:
        raise ValueError(
            f"{name} was taken by {unknown[0]} microscopy, for which there is no model: pass a PSF, such as one "
            f"measured from beads, or {option('nnlsfast.psf.estimate(image.data)', '--psf estimate')}"
        )
    if missing := list(dict.fromkeys(key for one in channels for key in _missing(one))) + ["voxel-size"] * (
        not all(steps.values())
    ):
        flags = f"{', '.join(f'--{key}' for key in missing)}, or else a PSF, or --psf estimate"
        remedy = option(f"a psf from nnlsfast.psf, which needs its {missing[0]}", flags)
        raise ValueError(f"{name} does not state all its optics: pass {remedy}")
    for one in (one for one in channels if "widest_pinhole" in one and "pinhole" not in one):
        widest = one["widest_pinhole"]
        one["pinhole"] = widest if _USUAL_PINHOLE[0] <= widest <= _USUAL_PINHOLE[1] else 1.0
        if one["pinhole"] != widest and one.get("microscope", "confocal") == "confocal":
            warn(
                f"{name} states only the pinhole's diameter, which is {widest:.2g} Airy units before the scanner's own "
                f"magnification, so 1 is assumed: pass {option('a psf.confocal with the true pinhole', '--pinhole')}"
            )
    psfs, notes = zip(*(_made(one, steps, lengths) for one in channels), strict=True)
    return list(psfs), list(notes)


def _missing(optics: dict[str, Any]) -> list[str]:
    """Some files give a two-photon channel the dye's one-photon excitation, which is shorter than its emission."""
    if optics.get("microscope") == "two-photon":
        is_laser = optics.get("excitation", 0) > optics.get("wavelength", 0)
        return ["aperture"] * ("aperture" not in optics) + ["excitation"] * (not is_laser)
    needed = ["aperture", "wavelength", *["thickness"] * (optics.get("microscope") == "light-sheet")]
    return [key for key in needed if key not in optics]


def _made(optics: dict[str, Any], steps: dict[str, Any], lengths: dict[str, int]) -> tuple[Any, str]:
    kind = optics.get("microscope") or (
        "light-sheet" if "thickness" in optics else "confocal" if "pinhole" in optics else "widefield"
    )
    aperture = optics["aperture"]
    make = MICROSCOPES[kind]
    is_dry = aperture < _WIDEST_DRY and kind not in _DIPPING
    optics.setdefault("index", _IMMERSIONS["air" if is_dry else "water" if aperture < _WIDEST_IN_WATER else "oil"])
    keywords = {key: optics[key] for key in inspect.signature(make).parameters if key in optics}
    sizes = [steps.get(axis) or steps.get("X") or steps["Y"] for axis in ("ZYX" if "Z" in steps else "YX")]
    shape = None
    descends = optics.get("descends") and "Z" in steps and "sample_index" in optics
    if kind == "widefield" and "Z" in steps:  # every plane's haze reaches every other
        planes = min(lengths["Z"] - 1, _MAX_PLANES)
        slope = math.tan(math.asin(min(aperture / optics["index"], 0.99)))
        radius = planes * sizes[0] * slope + 2 * optics["wavelength"] / aperture
        across = (
            min(math.ceil(radius / size), lengths.get(a, 1) - 1, _MAX_PIXELS)
            for a, size in zip("YX", sizes[1:], strict=True)
        )
        shape = [2 * n + 1 for n in (planes, *across)]
    if cells := optics.get("grid"):
        if "Z" not in steps or "sample_index" not in optics or math.prod(cells) != cells[0]:
            raise ValueError("--grid makes PSFs by depth from optics: pass a stack, one number, and --sample-index")
        span = (lengths["Z"] - 1) * sizes[0] * optics["sample_index"] / optics["index"]
        depths = optics.get("depth", 0.0) + np.linspace(0, span, cells[0])
        values = make(voxel_size=sizes, shape=shape, **{**keywords, "depth": depths})
        values = psf.grid(values.psfs[::-1, 0, 0, ::-1], values.positions[0]) if descends else values
        return values, f"{values} is made for a {kind} microscope, from {depths[0]:.0f} to {depths[-1]:.0f} nm deep"
    values = make(voxel_size=sizes, shape=shape, **keywords)
    values = values[::-1] if descends else values
    for k, axis in reversed(list(enumerate("ZYX"[-values.ndim :]))):  # a scan in one plane sees the PSF's middle
        values = values if axis in steps else np.take(values, values.shape[k] // 2, k)
    facts = ", ".join(f"{key} {value:.4g}{' nm' * (key in _LENGTHS)}" for key, value in keywords.items())
    facts += f", voxels of {' x '.join(f'{steps[axis]:.4g}' for axis in steps)} nm"
    facts += ", with later planes nearer to the cover slip" if descends else ""
    return values, f"a {kind} PSF of shape {values.shape} is made from {facts}"
