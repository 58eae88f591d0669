"""Tables of point sources, through Astropy: CSV, ECSV and FITS."""

import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources import catalogue
from nnlsfast._util.atomic import replacing
from nnlsfast._util.extras import require
from nnlsfast._util.warn import warn
from nnlsfast.io import _files
from nnlsfast.io._image import Stored

_FORMATS = {".csv": "ascii.csv", ".ecsv": "ascii.ecsv", ".fits": "fits"}


def format_of(path: Path) -> str:
    require("astropy.table", "files", "a table of sources")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} must be a table: end its name in .csv, .ecsv or .fits")
    return _FORMATS[path.suffix.lower()]


def read_places(path: Path) -> NDArray[np.float64]:
    """The columns `z`, `y` and `x`, as far as the table has them."""
    form = format_of(path)
    with _files.reading(path):
        table = require("astropy.table", "files", "a table of sources").Table.read(path, format=form)
    return cast(NDArray[np.float64], catalogue.places_in(table, str(path)))


def write(path: Path, sources: NDArray[Any], image: Stored, labels: NDArray[Any] | None = None) -> None:
    """With the positions on the sky, and in µm, as far as the image's file says how."""
    table = require("astropy.table", "files", "a table of sources").Table(sources)
    for name in (name for name in "xyz" if name in table.colnames):
        table[name].unit = table[f"{name}_error"].unit = "pix"
        if image.has_true_scales and (scale := image.spacing.get(name.upper())) and (step := scale.converted("um")):
            table[f"{name}_um"] = sources[name] * step
            table[f"{name}_um"].unit = "um"
    if "header" in image.extras and "y" in table.colnames and (sky := _on_the_sky(sources, image)) is not None:
        for name in ("ra", "dec"):
            table[name] = getattr(sky, name).deg
            table[name].unit = "deg"
    if labels is not None:
        table["label"] = labels
    with _files.writing(path), replacing(path) as draft:
        table.write(draft, format=format_of(path))


def _on_the_sky(sources: NDArray[Any], image: Stored) -> Any:
    """In the ICRS, or None if the header does not say where the pixels lie in it."""
    wcs, fits = (require(f"astropy.{name}", "files", "a table of sources") for name in ("wcs", "io.fits"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wcs.FITSFixedWarning)
        try:
            tables = fits.HDUList([fits.PrimaryHDU(), *image.extras["tables"]])
            celestial = wcs.WCS(image.extras["header"], tables, naxis=["celestial"])
            return wcs.utils.pixel_to_skycoord(sources["x"], sources["y"], celestial).icrs if celestial.naxis else None
        except (ValueError, KeyError) as error:  # a solar frame, or distortions in tables that were not kept
            cause = " ".join(str(error).split())
    warn(f"the table has no RA and Dec, since the header's WCS does not give them ({cause})")
    return None
