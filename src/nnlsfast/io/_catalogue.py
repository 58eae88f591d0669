"""Write tables of point sources, through Astropy: CSV, ECSV and FITS."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.atomic import replacing
from nnlsfast._util.extras import require
from nnlsfast._util.warn import warn
from nnlsfast.io import _files
from nnlsfast.io._image import Stored, as_text

_FORMATS = {".csv": "ascii.csv", ".ecsv": "ascii.ecsv", ".fits": "fits"}
_LONGITUDES = "RA", "GLON"  # Astropy would take any other for RA


def _astropy(name: str) -> Any:
    return require(f"astropy.{name}", "files", "a table of sources")


def format_of(path: Path) -> str:
    _astropy("table")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} must be a table: end its name in .csv, .ecsv or .fits")
    return _FORMATS[path.suffix.lower()]


def table_of(sources: NDArray[Any], image: Stored, axes: str) -> Any:
    """With the positions on the sky, and in µm, as far as the image's file says how. A frame has those `axes`."""
    table = _astropy("table").Table(sources)
    if axes == "ZX":
        table.rename_columns(["y", "y_error"], ["z", "z_error"])
    for name in (name for name in "xyz" if name in table.colnames):
        table[name].unit = table[f"{name}_error"].unit = "pix"
        table[name].description = "counted from 0, at the centre of the first pixel"
        if image.has_true_scales and (scale := image.spacing.get(name.upper())) and (step := scale.converted("um")):
            table[f"{name}_um"] = table[name].value * step
            table[f"{name}_um"].unit = "um"
    if "header" in image.extras and "y" in table.colnames and (sky := _on_the_sky(sources, image)) is not None:
        for name in ("ra", "dec"):
            table[name] = getattr(sky, name).deg
            table[name].unit = "deg"
    return table


def joined(paths: Mapping[str, Path]) -> Any:
    """From tables in ECSV. The first column has the name under which each is given."""
    tables = _astropy("table")
    each = [tables.Table.read(path, format="ascii.ecsv") for path in paths.values()]
    for name, table in zip(paths, each, strict=True):
        table.meta.clear()
        table.add_column(tables.Column(np.full(len(table), name), "file"), 0)
    return tables.vstack(each)


def write(path: Path, table: Any, record: Mapping[str, Any]) -> None:
    """CSV has no place for the `record`."""
    table = table.copy()
    form = format_of(path)
    table.meta["NNLSFAST"] = as_text(record)
    if form == "fits" and "file" in table.colnames:  # FITS holds only ASCII
        table["file"] = np.strings.encode(table["file"].value, "ascii", "backslashreplace")
    with _files.writing(path), replacing(path) as draft:
        if form == "fits":
            table.write(draft, format=form)
        else:
            table.write(text := io.StringIO(), format=form)
            draft.write_text(text.getvalue(), "utf-8", "backslashreplace", newline="")


def _on_the_sky(sources: NDArray[Any], image: Stored) -> Any:
    """In the ICRS, or None if the header does not say where the pixels lie in it."""
    wcs, fits = _astropy("wcs"), _astropy("io.fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wcs.FITSFixedWarning)
        try:
            tables = fits.HDUList([fits.PrimaryHDU(), *image.extras["tables"]])
            if not wcs.WCS(image.extras["header"], tables, naxis=["celestial"]).naxis:
                return None
            plane = wcs.WCS(image.extras["header"], tables, naxis=[image.axes[::-1].index(a) + 1 for a in "XY"])
            if plane.has_celestial and plane.wcs.lngtyp in _LONGITUDES:
                return plane.pixel_to_world(sources["x"], sources["y"]).icrs
            cause = f"its axes are {' and '.join(plane.wcs.ctype)}"
        except (ValueError, KeyError) as error:  # distortions in tables that were not kept
            cause = " ".join(str(error).split())
    warn(f"the table has no RA and Dec, since the header's WCS does not give them ({cause})")
    return None
