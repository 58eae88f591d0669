"""The flags of `nnlsfast deconvolve`, and the keywords that they stand for."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nnlsfast._cli import output
from nnlsfast._cli.lengths import length, lengths
from nnlsfast._operators.geometry import BOUNDARIES
from nnlsfast._plan import Plan
from nnlsfast._sources.criteria import DETECTION
from nnlsfast._terms.penalties import L1, EdgePreserving, Tikhonov
from nnlsfast._terms.penalty import Penalty
from nnlsfast._util import checks as check
from nnlsfast.io import _positions
from nnlsfast.io._optics import MICROSCOPES

_PENALTIES: dict[str, Any] = {"tikhonov": Tikhonov, "l1": L1, "edge": EdgePreserving}
_SOURCES = {"auto": "auto", "only": "only", "none": None}
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


_OPTICS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "aperture": ("the objective's numerical aperture", float),
    "wavelength": ("the emission wavelength in nm, or one for each channel", lengths),
    "index": ("the refractive index of the immersion medium (default: the usual one for the aperture)", float),
    "sample_index": ("the refractive index of the sample, if it differs from --index", float),
    "depth": ("the distance of the sample from the cover slip, in nm", length),
    "excitation": ("the wavelength of a confocal or two-photon laser in nm, or one for each channel", lengths),
    "pinhole": ("the diameter of the pinhole in Airy units, or one for each channel", _numbers),
    "thickness": ("the thickness (FWHM) of a light sheet, in nm", length),
}
LENGTHS = "voxel_size", *(name for name, (_, kind) in _OPTICS.items() if kind in (length, lengths))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser)
    output.add_arguments(parser, "the file to write or, for several images, a folder")
    settings = "a TOML file of flags, which those on the command line override; a batch saves its own"
    parser.add_argument("--settings", metavar="FILE", type=Path, help=settings)
    report = "save a report that says whether the result can be trusted (default: OUT.report.png)"
    parser.add_argument("--report", metavar="FILE", nargs="?", const="", help=report)
    parser.add_argument("--model", metavar="FILE", type=Path, help="also write the fitted model of the image")
    parser.add_argument("--residual", metavar="FILE", type=Path, help="also write the residual, image minus model")
    parser.add_argument("--background-out", metavar="FILE", type=Path, help="also write the subtracted background")
    add_source_outputs(parser)

    add = add_run_flags(parser)
    add("--memory", metavar="SIZE", help="work in tiles that fit in SIZE, such as 2GiB; rerun to resume")
    add("--tile", metavar="N[,N...]", help="work in tiles of this shape")
    add("--scheduler", metavar="ADDRESS", help="work in tiles on this Dask cluster")


def add_source_outputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--catalog", metavar="FILE", type=Path, help="also write a table of the point sources (.csv, .ecsv or .fits)"
    )
    labels = "a segmentation, whose integer at each source becomes the column 'label' of --catalog"
    parser.add_argument("--labels", metavar="FILE", help=labels)
    parser.add_argument("--extended", metavar="FILE", type=Path, help="also write the result without the point sources")


def add_input_flags(parser: argparse.ArgumentParser) -> None:
    """Those that `nnlsfast estimate` takes too."""
    files = "the images (TIFF, FITS, OME-Zarr, NPY, PNG, ND2, CZI, LIF or a folder), followed by the PSF files"
    parser.add_argument("files", metavar="FILE", type=Path, nargs="+", help=files)
    psf = (
        "a PSF file, or one for each channel; 'optics' to use the image's metadata; 'measure' to use its stars; or "
        "'estimate' to use its stars or else its spectrum (default: the optics if they are stated, or else estimate)"
    )
    parser.add_argument("--psf", nargs="+", action="extend", help=psf)
    add = parser.add_argument_group("input files").add_argument
    add_file_flags(add)
    voxel = "the size of a voxel as Z Y X or as Y X, in place of the file's; lengths are in nm, or as in 0.13um"
    add("--voxel-size", metavar="SIZE", type=lengths, help=voxel, **_SEVERAL)
    add(
        "--background",
        default="0",
        help="the background to subtract: a number, one for each channel, a file, or auto",
    )
    add("--mask", metavar="FILE", help="an image that is non-zero at pixels to ignore; FILE[N] picks an extension")
    add("--weights", metavar="FILE", help="an image of the inverse variance of each pixel")
    add("--rms", metavar="FILE", help="an image of the standard deviation of each pixel, in place of --weights")

    add = parser.add_argument_group("optics (used when no PSF is given, and override the file's metadata)").add_argument
    add("--microscope", choices=list(MICROSCOPES), help="the kind of microscope (default: widefield)")
    later = "the direction of the stack, which matters with --sample-index (default: as on an inverted microscope)"
    add("--later-planes", choices=("deeper", "shallower"), help=later)
    for name, (text, kind) in _OPTICS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=text, **_SEVERAL if kind in (lengths, _numbers) else {})


def add_file_flags(add: Callable[..., Any]) -> None:
    add("--axes", help="the order of the image's axes, in the letters TCZYX, if the file does not state it")
    add("--hdu", help="the number or name of the image to use, if the file holds several")
    add("--psf-hdu", help="the number or name of the PSF to use, if its file holds several")
    add("--recenter", action="store_true", help="shift the PSF so that its core lies at its centre")
    add("--keep-psf-scale", action="store_true", help="do not resample the PSF to the image's pixel size")
    add("--as-stored", action="store_true", help="ignore a file's own errors, quality flags, gamma and Bayer pattern")
    add("--keep-damaged", action="store_true", help="do not mask bad pixels, such as hot pixels and cosmic rays")
    add(
        "--electrons-per-count",
        metavar="N",
        type=float,
        help="the electrons for each count of the camera, as in FITS's GAIN (default: measured)",
    )
    add("--read-noise", metavar="N|FILE", help="the camera's read noise in electrons, or an image of each pixel's")
    cells = "the number of cells along each axis for a PSF that varies; PSF files give the cells row by row"
    add("--grid", metavar="N[,N...]", type=_counts, help=cells)
    nodes = "the pixel positions of those PSFs, with one list for each axis (default: the cells' centres)"
    add("--positions", metavar="P[,P...]", type=_numbers, help=nodes, **_SEVERAL)


def add_run_flags(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Return what adds further flags on the machine."""
    add = parser.add_argument_group("restoration").add_argument
    add("--plan", metavar="FILE", type=Path, help="the noise model and background from 'nnlsfast estimate'")
    sources = "'auto' detects point sources, 'none' does not, 'only' fits nothing else; FILE lists their x, y and z"
    add("--sources", metavar="auto|none|only|FILE", default="auto", help=sources)
    threshold = f"the least signal-to-noise ratio of a listed source (default: {DETECTION:g})"
    add("--threshold", metavar="N", type=float, default=DETECTION, help=threshold)
    add("--keep-psf", action="store_true", help="use the PSF as it is, even where the image contradicts it")
    add("--smoothing", type=float, default=1.0, help="a factor on the regularisation; above 1 is smoother")
    add("--resolution", metavar="FWHM[,FWHM...]", help="the FWHM, in pixels, of a point source in the result")
    add("--method", default="auto", help="a named method, such as rl or sgp, regularised by early stopping")
    add("--option", metavar="NAME=VALUE", action="append", default=[], help="an option of the method (repeatable)")
    add("--noise", default="auto", choices=("auto", "gaussian", "poisson"), help="the noise model (default: auto)")
    add("--boundary", default="free", choices=BOUNDARIES, help="the boundary condition (default: free)")
    add("--penalty", help="a penalty in place of the default: none, tikhonov:WEIGHT, l1:WEIGHT or edge:WEIGHT:DELTA")
    add("--iterations", metavar="N", type=int, help="run exactly N iterations")
    add("--max-iter", metavar="N", type=int, help="the maximum number of iterations (default: 1000)")

    add = parser.add_argument_group("hardware").add_argument
    add("--dtype", choices=("float32", "float64"), help="the precision (default: float32, or float64 if the image is)")
    add("--device", default="cpu", choices=check.DEVICES, help="where to compute (default: cpu)")
    add("--workers", metavar="N", type=int, help="the maximum number of threads")
    return add


def _counts(text: str) -> list[int]:
    return [check.integer(int(part), "--grid", 1) for part in text.lower().replace("x", ",").split(",")]


def voxel_size(arguments: argparse.Namespace) -> list[float]:
    return [size for group in getattr(arguments, "voxel_size", None) or () for size in group]


def optics(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that are given."""
    given = {name: value for name in (*_OPTICS, "microscope") if (value := getattr(arguments, name, None)) is not None}
    if later := getattr(arguments, "later_planes", None):
        given["descends"] = later == "shallower"
    return {name: [n for group in v for n in group] if isinstance(v, list) else v for name, v in given.items()}


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `deconvolve` that no file gives."""
    is_exact = arguments.iterations is not None
    if is_exact and arguments.max_iter is not None:
        raise ValueError("--iterations and --max-iter exclude each other: pass one")
    return dict(
        plan=arguments.plan and Plan.from_json(arguments.plan.read_bytes()),
        electrons_per_count=arguments.electrons_per_count,
        **{
            name: getattr(arguments, name)
            for name in ("threshold", "smoothing", "method", "noise", "boundary", "device", "dtype", "workers")
        },
        options=dict(map(_option, arguments.option)),
        penalty=_penalty(arguments.penalty) if arguments.penalty else "auto",
        resolution=arguments.resolution and _widths(arguments.resolution),
        stop=None if is_exact else "auto",
        max_iter=check.integer(arguments.iterations, "--iterations", 0) if is_exact else arguments.max_iter,
        sources=_sources(arguments.sources),
        correct_psf=not arguments.keep_psf,
        progress=not arguments.quiet,
        callback=None,
    )


def _sources(text: str) -> Any:
    return _SOURCES[text.lower()] if text.lower() in _SOURCES else _positions.read_places(Path(text))


def places_file(arguments: argparse.Namespace) -> list[Path]:
    text = getattr(arguments, "sources", "auto")
    return [] if text.lower() in _SOURCES else [Path(text)]


def _widths(text: str) -> list[float]:
    try:
        return _numbers(text)
    except ValueError:
        raise ValueError(f"--resolution {text} is not a width: write it as in 2 or 3,1.5,1.5") from None


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        raise ValueError(
            f"--option {text} needs a number, true or false as its value: write it as in exponent=2"
        ) from None


def _penalty(text: str) -> Penalty | str | None:
    if text.lower() in ("auto", "none"):
        return None if text.lower() == "none" else "auto"
    name, *numbers = text.split(":")
    kind = _PENALTIES[check.choice(name, _PENALTIES, "--penalty")]
    try:
        return kind(*map(float, numbers))
    except (TypeError, ValueError) as error:
        raise ValueError(f"--penalty {text} is wrong ({error}): write it as in l1:0.01 or edge:0.01:1") from None
