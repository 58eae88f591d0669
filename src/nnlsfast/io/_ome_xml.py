"""The XML that describes an OME-TIFF."""

import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nnlsfast._util.extras import require
from nnlsfast.io import _optics
from nnlsfast.io._image import OME, Scale, Stored, written

_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # not even as references
_STRUCTURE = ("ID", "SamplesPerPixel")  # attributes of a channel that describe the file rather than the light


def describe(xml: str, series: int) -> tuple[dict[str, Scale], dict[str, Any]]:
    """The spacing, and the extras that are worth passing on."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[series]
    pixels = image.findall("{*}Pixels")[0]
    spacing = {
        axis: Scale(float(step), pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"))
        for axis, name in _STEPS.items()
        if (step := pixels.get(name)) and float(step) > 0
    }
    channels = [{k: v for k, v in one.items() if k not in _STRUCTURE} for one in pixels.findall("{*}Channel")]
    texts = {"acquired": image.findtext("{*}AcquisitionDate"), "notes": image.findtext("{*}Description")}
    planes = [dict(plane.attrib) for plane in pixels.findall("{*}Plane")]
    found = {"name": image.get("Name"), "channels": channels, "planes": planes, **texts}
    return spacing, {**found, "optics": _stated_optics(root, image, channels)}


def _stated_optics(root: Any, image: Any, channels: list[dict[str, str]]) -> dict[str, Any]:
    settings: dict[str, str] = next((one.attrib for one in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = [one.attrib for one in root.iterfind("{*}Instrument/{*}Objective")]
    lens: dict[str, str] = next((one for one in lenses if one.get("ID") == settings.get("ID") or len(lenses) == 1), {})
    aperture, power = (float(lens.get(name, 0)) for name in ("LensNA", "NominalMagnification"))

    def nm(channel: dict[str, str], name: str, unit: str = "nm") -> float | None:
        return Scale(float(channel.get(name, 0)), channel.get(f"{name}Unit", unit)).converted("nm")

    stated = [
        {
            "microscope": _optics.microscope_for(one.get("AcquisitionMode")),
            "wavelength": nm(one, "EmissionWavelength"),
            "excitation": nm(one, "ExcitationWavelength"),
            "widest_pinhole": _optics.airy_units(
                nm(one, "PinholeSize", "µm"), power, nm(one, "EmissionWavelength"), aperture
            ),
        }
        for one in channels
    ]
    media = float(settings.get("RefractiveIndex", 0)), settings.get("Medium"), lens.get("Immersion")
    heights = {
        int(one.get("TheZ", 0)): float(one.get("PositionZ", 0)) for one in reversed(image.findall("{*}Pixels/{*}Plane"))
    }
    return _optics.described(aperture, media, stated, heights.get(1, math.inf) < heights.get(0, 0))


def compose(image: Stored, axes: str, stored: tuple[int, ...], description: str) -> bytes:
    """`stored` is tifffile's shape of pages, planes, depth, rows, columns and samples.

    Axes of the image before those that `axes` names are positions, each of which is an image of its own.
    """
    shape = image.data.shape[-len(axes) :]
    lengths = dict(zip(axes, shape, strict=True))
    extras = image.extras
    metadata = {"Name": extras.get("name"), "AcquisitionDate": extras.get("acquired"), "Description": description}
    for axis, given in image.spacing.items():
        if axis in _STEPS and (scale := written(given, OME, axis)).unit:
            metadata |= {_STEPS[axis]: float(scale.step), f"{_STEPS[axis]}Unit": scale.unit}
    metadata["Channel"] = [*extras.get("channels", ()), *[{}] * lengths.get("C", 1)]
    outer = [axis for axis in axes if axis in "TZC"]
    if planes := {tuple(int(one.get(f"The{axis}", 0)) for axis in outer): one for one in extras.get("planes", ())}:
        metadata["Plane"] = [planes.get(index, {}) for index in np.ndindex(*(lengths[axis] for axis in outer))]
    stated = {name: value for name, value in metadata.items() if value}
    document = require("tifffile", "files", "TIFF").OmeXml()
    for _ in range(positions := math.prod(image.data.shape[: -len(axes)])):
        document.addimage(image.data.dtype, shape, (stored[0] // positions, *stored[1:]), axes=axes, **stated)
    return _NOT_XML.sub("\ufffd", document.tostring(declaration=True)).encode()
