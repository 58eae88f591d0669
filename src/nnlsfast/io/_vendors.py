"""The microscope makers' own formats, which are read but not written: Nikon's ND2, Zeiss's CZI and Leica's LIF."""

import functools
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast._util.windows import Lazy, Window
from nnlsfast.io import _czi as czi
from nnlsfast.io import _optics
from nnlsfast.io._image import AmbiguousError, Scale, Stored

_INFRARED = 680  # nm, from where pulsed lasers for two photons can be tuned


def read(path: Path, part: str | None) -> Stored:
    return {".nd2": _nd2, ".czi": _czi, ".lif": _lif}[path.suffix.lower()](path.absolute(), part)


def _chosen(part: str | None, images: list[tuple[Any, tuple[int, ...]]]) -> int:
    """By its number or its name."""
    if len(found := [k for k, (name, _) in enumerate(images) if part in (None, str(k), name)]) != 1:
        raise AmbiguousError([f"{k} {name} {shape}" for k, (name, shape) in enumerate(images)])
    return found[0]


def _stored(data: Lazy, names: Any, spacing: dict[str, Scale], labels: list[Any], optics: dict[str, Any]) -> Stored:
    """As OME, which is the dialect of TIFF that can hold all of it."""
    axes = "".join(name if name in tuple("TCSZYX") else "Q" for name in names)
    waves = (("EmissionWavelength", "wavelength"), ("ExcitationWavelength", "excitation"))
    channels = [
        {**({"Name": label} if label else {}), **{name: repr(float(own[key])) for name, key in waves if key in own}}
        for label, own in zip(labels, optics["channels"], strict=True)
    ]
    spacing = {axis: scale for axis, scale in spacing.items() if axis in axes and scale.step > 0}
    return Stored(data, axes, spacing, "ome", {"channels": channels, "optics": optics, "has_positions": "Q" in axes})


def _opened_nd2(path: Path) -> Any:
    return require("nd2", "microscopes", "ND2").ND2File(path)


def _nd2_values(path: Path, window: Window) -> NDArray[Any]:
    with _opened_nd2(path) as file:
        return np.array(file.to_dask(wrapper=False)[window].compute(scheduler="synchronous"))


def _nd2(path: Path, _: str | None) -> Stored:
    with _opened_nd2(path) as file:
        described = file.metadata.channels or []
        sizes = file.sizes
        data = Lazy(functools.partial(_nd2_values, path), tuple(sizes.values()), file.dtype)
        calibrated = described[0].volume.axesCalibrated if described else (False,) * 3
        spacing = {
            axis: Scale(step, "µm")
            for axis, step, is_known in zip("XYZ", file.voxel_size(), calibrated, strict=True)
            if is_known
        }
        for loop in (loop for loop in file.experiment if loop.type == "TimeLoop"):
            spacing["T"] = Scale(loop.parameters.periodMs, "ms")
        descends = any(loop.type == "ZStackLoop" and not loop.parameters.bottomToTop for loop in file.experiment)
    channels = []
    aperture, index = None, None
    for one in described:
        lens = one.microscope
        wavelength = one.channel.emissionLambdaNm
        aperture, index = lens.objectiveNumericalAperture, lens.immersionRefractiveIndex
        pinhole = _optics.airy_units(
            1e3 * (lens.pinholeDiameterUm or 0), lens.objectiveMagnification, wavelength, aperture
        )
        kind = _optics.microscope_for(" ".join(lens.modalityFlags))
        channels.append(
            {
                "microscope": kind,
                "wavelength": wavelength,
                "excitation": one.channel.excitationLambdaNm,
                "widest_pinhole": pinhole,
            }
        )
    return _stored(
        data,
        sizes,
        spacing,
        [one.channel.name for one in described],
        _optics.described(aperture, [index], channels, descends),
    )


def _czi(path: Path, part: str | None) -> Stored:
    with czi.opened(path) as file:
        root = ElementTree.fromstring(file.metadata())
        scenes = czi.scenes(file)
        names = {int(one.get("Index", 0)): one.get("Name") for one in root.iterfind(".//Dimensions/S/Scenes/Scene")}
        shapes = [tuple(n for n in czi.box(one)[1].tolist() if n > 1) for one in scenes]
        scene = _chosen(part, [(names.get(k, "scene"), shape) for k, shape in enumerate(shapes)])
        # Its axis 0 holds the colours.
        sizes = [axis.replace("0", "S") for axis, n in zip(file.axes, czi.box(scenes[scene])[1], strict=True) if n > 1]
        data = Lazy(functools.partial(czi.values, path, scene), shapes[scene], np.dtype(file.dtype))

    def number(node: Any, name: str) -> float:
        return float(node.findtext(name) or 0)

    spacing = {
        one.get("Id", ""): Scale(1e6 * number(one, "Value"), "µm") for one in root.iterfind(".//Scaling/Items/Distance")
    }
    described = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = [
        {
            "microscope": _optics.microscope_for(one.findtext("AcquisitionMode")),
            "wavelength": number(one, "EmissionWavelength"),
            "excitation": number(one, "ExcitationWavelength"),
            "pinhole": number(one, "PinholeSizeAiry"),
        }
        for one in described
    ]
    lens = ".//Information/Instrument/Objectives/Objective"
    media = (
        number(root, ".//ObjectiveSettings/RefractiveIndex"),
        root.findtext(".//ObjectiveSettings/Medium"),
        root.findtext(f"{lens}/Immersion"),
    )
    optics = _optics.described(
        number(root, f"{lens}/LensNA"),
        media,
        channels,
        number(root, ".//Dimensions/Z/Positions/Interval/Increment") < 0,
    )
    return _stored(data, sizes, spacing, [one.get("Name") for one in described], optics)


def _opened_lif(path: Path) -> Any:
    return require("liffile", "microscopes", "LIF").LifFile(path)


def _lif_values(path: Path, number: int, window: Window) -> NDArray[Any]:
    with _opened_lif(path) as file:
        return np.array(file.images[number].asarray(out="memmap")[window])


def _lif(path: Path, part: str | None) -> Stored:
    with _opened_lif(path) as file:
        image = file.images[number := _chosen(part, [(one.name, one.shape) for one in file.images])]
        sizes = image.sizes
        data = Lazy(functools.partial(_lif_values, path, number), image.shape, image.dtype)
        steps = {axis: float(at[1] - at[0]) for axis, at in image.coords.items() if axis in "TZYX" and len(at) > 1}
        hardware = image.attrs.get("HardwareSetting", {})
        sequence = image.xml_element.iter("ATLConfocalSettingDefinition")
        is_sted = any(one.get("IsSTEDActive", "0") != "0" for one in sequence)
    spacing = {axis: Scale(step, "s") if axis == "T" else Scale(1e6 * abs(step), "µm") for axis, step in steps.items()}
    scanner = hardware.get("ATLConfocalSettingDefinition", {})
    settings = scanner or hardware.get("ATLCameraSettingDefinition", {})
    active = [one["Channel"] for one in _listed(scanner, "DetectorList", "Detector") if one.get("IsActive")]
    bands = [one for one in _listed(scanner, "Spectro", "MultiBand") if one["Channel"] in active]
    bands = bands if len(bands) == sizes.get("C", 1) else [{}] * sizes.get("C", 1)  # in sequence, they cannot be told
    channels = [_leica_channel(scanner, band, is_sted) if scanner else {} for band in bands]
    optics = _optics.described(
        settings.get("NumericalAperture"), [settings.get("RefractionIndex")], channels, steps.get("Z", 0) < 0
    )
    return _stored(data, sizes, spacing, [band.get("DyeName") for band in bands], optics)


def _leica_channel(scanner: dict[str, Any], band: dict[str, Any], is_sted: bool) -> dict[str, Any]:
    """Every scanner's settings are called confocal. Only two photons excite light that is shorter than their own."""
    wavelength = (band.get("LeftWorld", 0) + band.get("RightWorld", 0)) / 2
    lines = _listed(scanner, "AotfList", "Aotf", "LaserLineSetting")
    shortest = min((line["LaserLine"] for line in lines if line.get("IntensityDev", 0) > 0), default=0)
    if is_sted:
        return {"microscope": "STED", "wavelength": wavelength}
    if shortest > max(wavelength, _INFRARED):
        return {"microscope": "two-photon", "wavelength": wavelength, "excitation": shortest}
    stated_for = scanner.get("EmissionWavelengthForPinholeAiryCalculation")
    pinhole = scanner.get("PinholeAiry", 0) * (stated_for / wavelength if stated_for and wavelength else 1)
    return {"microscope": "confocal", "wavelength": wavelength, "pinhole": pinhole}


def _listed(settings: dict[str, Any], *path: str) -> list[dict[str, Any]]:
    """The elements at that path. liffile gives a list only where there are several."""
    found = [settings]
    for name in path:
        children = (one.get(name) or [] for one in found)
        found = [child for own in children for child in (own if isinstance(own, list) else [own])]
    return found
