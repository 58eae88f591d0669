"""`nnlsfast psf`."""

import argparse
import inspect
from pathlib import Path
from typing import Any

import numpy as np

from nnlsfast import psf
from nnlsfast._cli import inputs, output, protection, psf_figure
from nnlsfast._cli.lengths import LEAST, length
from nnlsfast._operators.psf_grid import each
from nnlsfast._util import checks as check
from nnlsfast._util.extras import require
from nnlsfast._version import __version__
from nnlsfast.io import _files
from nnlsfast.io._image import Scale, Stored

_ANGLE = {"--angle": {"help": "the rotation in degrees, from the column axis towards the row axis"}}
_OPTICS: dict[str, dict[str, Any]] = {
    "--aperture": {"required": True, "help": "the objective's numerical aperture"},
    "--wavelength": {"required": True, "type": length, "help": "the emission wavelength, in nm"},
    "--voxel-size": {
        "required": True,
        "type": length,
        "nargs": "+",
        "metavar": "SIZE",
        "help": "the size of a voxel in nm, as Z Y X, or as Y X for the focal plane alone",
    },
    "--index": {
        "help": "the refractive index of the immersion medium (default: 1.515, or 1.33 for light-sheet and two-photon)"
    },
    "--sample-index": {"help": "the refractive index of the sample, if it differs from --index"},
    "--depth": {"type": length, "help": "the distance of the source from the cover slip, in nm"},
}
_KINDS: dict[str, dict[str, dict[str, Any]]] = {
    "gaussian": {
        "--sigma": {"required": True, "nargs": "+", "help": "the standard deviation in pixels, or one for each axis"},
        **_ANGLE,
    },
    "moffat": {
        "--fwhm": {"required": True, "help": "the full width at half maximum, in pixels"},
        "--beta": {"help": "the exponent (default: 2.5)"},
    },
    "airy": {
        "--radius": {"required": True, "help": "the radius of the first dark ring, in pixels"},
        "--obscuration": {"help": "the fraction of the diameter that is blocked"},
    },
    "motion": {"--length": {"required": True, "help": "the length of the streak, in pixels"}, **_ANGLE},
    "widefield": _OPTICS,
    "confocal": {
        **_OPTICS,
        "--excitation": {"type": length, "help": "the laser's wavelength, in nm"},
        "--pinhole": {"help": "the diameter of the pinhole in Airy units (default: 1)"},
    },
    "light-sheet": {**_OPTICS, "--thickness": {"type": length, "required": True, "help": "the sheet's FWHM, in nm"}},
    "two-photon": {
        **{flag: options for flag, options in _OPTICS.items() if flag != "--wavelength"},
        "--excitation": {"required": True, "type": length, "help": "the laser's wavelength, in nm"},
    },
    "measure": {
        "image": {"type": Path, "metavar": "IMAGE", "nargs": "+", "help": "pictures of stars, or stacks of beads"},
        "--voxel-size": {
            "type": length,
            "nargs": "+",
            "metavar": "SIZE",
            "help": "the size of a voxel in nm, as Z Y X or as Y X (default: from the file)",
        },
        "--bead": {"nargs": "+", "help": "the beads' diameter: in nm if the voxels' size is known, or else in pixels"},
        "--report": {
            "type": str,
            "metavar": "FILE",
            "nargs": "?",
            "const": "",
            "help": "save a figure of the sources and of the PSF (default: OUT.report.png)",
        },
        "--grid": {"type": int, "nargs": "+", "help": "the number of cells along each axis, to measure a PSF in each"},
        "--count": {"type": int, "help": "the maximum number of sources to combine (default: 50)"},
        "--hdu": {"type": str, "help": "the image to use, if the file holds several"},
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(metavar="KIND", dest="kind", required=True)
    for name, flags in _KINDS.items():
        summary = (getattr(psf, name.replace("-", "_")).__doc__ or "").partition("\n")[0]
        kind = kinds.add_parser(name, help=summary, description=summary)
        for flag, options in flags.items():
            kind.add_argument(flag, **{"type": float, **options})
        kind.add_argument("--shape", type=int, nargs="+", help="the size in pixels, or one size for each axis")
        output.add_arguments(kind, "the file to write: .tif, .fits or .npy")


def run(arguments: argparse.Namespace) -> None:
    """Compute a point-spread function (PSF) from a model, or measure one from stars or beads."""
    path = Path(arguments.output)
    make = getattr(psf, arguments.kind.replace("-", "_"))
    report = getattr(arguments, "report", None)
    reports = [] if report is None else [Path(report or f"{path}.report.png")]
    for one in reports:
        output.check_figure(one)
        require("matplotlib", "plot", "--report")
    protection.check_outputs([path, *reports], getattr(arguments, "image", []), arguments.overwrite)
    given = {name: getattr(arguments, name, None) for name in inspect.signature(make).parameters if name != "image"}
    given = {name: v[0] if isinstance(v, list) and len(v) == 1 else v for name, v in given.items() if v is not None}
    record = {"version": __version__, "psf": arguments.kind, **given}
    told = ""
    sizes = [check.number(size, "--voxel-size") for size in getattr(arguments, "voxel_size", None) or []]
    spacing = {axis: Scale(step, "nm") for axis, step in zip("XYZ", reversed(sizes), strict=False)}
    if make is psf.measure:
        images, spacing = _read(arguments.image, arguments.hdu, sizes, spacing)
        steps = _in_nm(spacing, images[0].ndim)
        values, found = _measured(images, steps, given)
        record |= {"image": ", ".join(map(str, arguments.image)), "fwhm": found.fwhm}
        told = f", {inputs.in_numbers(found)}"
        if steps:
            record["fwhm_nm"] = np.multiply(found.fwhm, steps).tolist()
            told += f", which is {' x '.join(f'{width:.0f}' for width in record['fwhm_nm'])} nm"
        told += ":" + "".join(
            f"\n  {arguments.image[k]} at {', '.join(f'{at:.1f}' for at in centre)}" for k, centre in found.sources
        )
    else:
        values = make(**given)
    axes = "ZYX"[-values.ndim :]
    stored, axes = (each(values), f"T{axes}") if "grid" in given else (values, axes)
    file = Stored(stored.astype(np.float32), axes, spacing)
    _files.check_format(path, file)
    _files.write(path, file, record)
    for one in reports:
        output.save_figure(
            psf_figure.draw(images[0], stored.mean(axis=0) if "grid" in given else stored, found, steps), one
        )
    output.tell(arguments, f"{path}: {arguments.kind} PSF of shape {stored.shape}{told}")


def _read(paths: list[Path], part: str | None, sizes: list[float], given: Any) -> tuple[list[Any], dict[str, Scale]]:
    """The images, and the size of their voxels: that which is `given`, or else the first file's."""
    files = [_files.read(path, part, "--hdu") for path in paths]
    images = [inputs.in_memory(file, path, copies=12).squeeze() for file, path in zip(files, paths, strict=True)]
    if sizes and len(sizes) != images[0].ndim:
        raise ValueError(f"--voxel-size has {len(sizes)} values for {images[0].ndim} axes: pass one for each, as Z Y X")
    stated = {axis: step for axis, step in files[0].spacing.items() if axis in "ZYX" and files[0].has_true_scales}
    return images, given or stated


def _in_nm(spacing: dict[str, Scale], axes: int) -> list[float] | None:
    steps: list[Any] = [spacing[axis].converted("nm") if axis in spacing else None for axis in "ZYX"[-axes:]]
    return steps if all(steps) else None


def _measured(images: list[Any], steps: list[float] | None, given: dict[str, Any]) -> tuple[Any, Any]:
    if "bead" in given and steps:
        if 0 < np.max(given["bead"]) < LEAST:
            raise ValueError(
                f"--bead {np.max(given['bead']):g} is in nm, since the size of a voxel is known, and no bead is so "
                "small: pass the diameter in nm, as in --bead 100"
            )
        given = {**given, "bead": np.divide(given["bead"], steps).tolist()}
    elif "bead" in given and np.max(given["bead"]) > max(images[0].shape) / 2:
        raise ValueError(
            f"--bead {np.max(given['bead']):g} is in pixels, since the file does not state the size of its voxels, and "
            "is then too large for the image: pass --voxel-size too, to give the diameter in nm"
        )
    return psf.measure(images if len(images) > 1 else images[0], **given, full_output=True)
