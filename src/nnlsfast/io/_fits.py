"""FITS, through Astropy. The header, and so the WCS, passes from the input to the output."""

import functools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast._util.windows import Lazy, Window, extent
from nnlsfast.io import _raw
from nnlsfast.io._derived import mapped
from nnlsfast.io._image import FITS, OVERSAMPLED, AmbiguousError, Scale, Stored, as_text, unnamed_axes, written

_RECORD_BYTES = 2880
_MAX_DEFLATED = 1032  # the highest ratio that gzip can reach
_MAX_READ = 2**22  # values at once
_DISTORTIONS = ("WCSDVARR", "D2IMARR", "WCS-TAB")  # extensions that are part of a WCS
_FLAGS = "DQ", "MASK"
_BAD_PLANES = "BAD", "SAT", "CR", "NO_DATA"
_POWERS = {"ERR": -2, "UNCERT": -2, "VAR": -1, "VARIANCE": -1, "IVAR": 1, "WHT": 1, "WEIGHT": 1}  # that give a weight
_UNCERTAINTIES = {"VarianceUncertainty": "VAR", "InverseVariance": "IVAR"}  # as Astropy's CCDData names them
_COMPANIONS = (*_FLAGS, *_POWERS, "CON", "CTX", *_DISTORTIONS)
_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "INHERIT", "NEXTEND", "NNLSFAST")
_WCS = re.compile(
    r"(WCSAXES|(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)\d+|(CD|PC|PV|PS)\d+_\d+|L(ON|AT)POLE)[A-Z]?|[AB]P?_(\d+_\d+|ORDER)"
)
_LINEAR = re.compile(r"(CDELT|CD[1-9]_|PC[1-9]_)([1-9])")
_ARCSECONDS = ("PIXSCALE", "PIXELSCL", "SECPIX", "PIXSCAL{}", "SECPIX{}")  # for each pixel
_SKY = ("RA--", "DEC-", "LON", "LAT")
_CHANNELS = ("FREQ", "WAVE", "AWAV", "VELO", "VRAD", "VOPT", "FELO", "ENER", "STOK", "BAND")


def _fits() -> Any:
    return require("astropy.io.fits", "files", "FITS")


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    with path.open("rb") as file, _fits().open(file, memmap=False, **options) as hdus:
        yield hdus


def _section(path: Path, number: int, dtype: np.dtype[Any], unsigned: bool, window: Window) -> NDArray[Any]:
    """Astropy reads whole rows far faster than parts of them. It ignores BLANK where it reads `unsigned` integers."""
    out = np.empty(extent(window), dtype)
    with _opened(path, uint=unsigned) as hdus:
        section = hdus[number].section
        if out.ndim < 2:
            return np.asarray(section[window], dtype)
        *planes, rows, columns = window
        step = max(1, _MAX_READ // hdus[number].shape[-1])
        for index in np.ndindex(out.shape[:-2]):
            plane = [part.start + k for part, k in zip(planes, index, strict=True)]
            for row in range(rows.start, rows.stop, step):
                lines = section[(*plane, slice(row, min(row + step, rows.stop)))]
                out[index][row - rows.start :][:step] = lines[:, columns]
    return out


def read(path: Path, part: str | None) -> Stored:
    with _opened(path) as hdus:
        number = _chosen(hdus, part)
        hdu = hdus[number]
        place = hdus[number].fileinfo()
        values = 0 if isinstance(hdu, _fits().CompImageHDU) else math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
        if not place["file"].compression:
            _raw.require_length(path, place["datLoc"] + values)
        elif place["file"].compression == "gzip" and values > _MAX_DEFLATED * path.stat().st_size:
            raise ValueError("its header claims more than it holds")
        header = _header(hdus, number)
        shape = tuple(hdu.shape)
        if number and header.get("INHERIT", True):
            has_wcs = any(map(_WCS.fullmatch, header))
            cards = (card for card in _header(hdus, 0).copy(strip=True).cards if card.keyword)
            header.extend([card for card in cards if not (has_wcs and _WCS.fullmatch(card.keyword))], unique=True)
        named_tables = [str(header[key]).upper() for key in header if re.fullmatch(r"PS\d+_0[A-Z]?", key)]
        quality = _quality(path, hdus, number)
        tables = [other.copy() for other in hdus if other.name in (*_DISTORTIONS, *named_tables)]
    unsigned = "BLANK" not in header
    with _opened(path, uint=unsigned) as hdus:
        dtype = np.asarray(hdus[number].section[(slice(0, 1),) * len(shape)]).dtype.newbyteorder("=")
    kinds = [str(header.get(f"CTYPE{len(shape) - axis}", ""))[:4].upper() for axis in range(len(shape))]
    named = zip(unnamed_axes(shape), kinds, shape, strict=True)
    axes = "".join(_name(kind) if letter == "Q" and n > 1 else letter for letter, kind, n in named)
    spacing = _spacing(header, axes)
    data = Lazy(functools.partial(_section, path.absolute(), number, dtype, unsigned), shape, dtype)
    extras = {"header": header, "tables": tables, "oversampling": _oversampling(header), **quality}
    return Stored(data, axes, spacing, "fits", {**extras, "bayer": str(header.get("BAYERPAT", "")).strip() in _BAYER})


def _quality(path: Path, hdus: Any, number: int) -> dict[str, Any]:
    """The `weights` and the `flagged` pixels, from the extensions beside an image. A mask itself has `bad_bits`."""
    own = hdus[number]
    found = dict[str, Any]()
    if own.name in _FLAGS:
        return {"bad_bits": _bad_bits(own.header, hdus[0].header)}
    for k, hdu in enumerate(hdus) if own.name not in _COMPANIONS else ():
        if hdu.name in (*_FLAGS, *_POWERS) and hdu.is_image and (hdu.shape, hdu.ver) == (own.shape, own.ver):
            dtype = np.dtype(np.int64 if hdu.name in _FLAGS else float)
            values = Lazy(functools.partial(_section, path.absolute(), k, dtype, True), own.shape, dtype)
            middle_row = tuple(slice(n // 2, n // 2 + 1) for n in own.shape[:-1])
            if hdu.name in _FLAGS:
                is_bad = functools.partial(has_bits, _bad_bits(hdu.header, hdus[0].header))
                found["flagged"] = mapped(is_bad, values, dtype=bool)
            elif np.nan_to_num(hdu.section[middle_row]).any():  # some are blank
                power = _POWERS[_UNCERTAINTIES.get(hdu.header.get("UTYPE"), hdu.name)]
                found.setdefault("weights", mapped(functools.partial(as_weights, power), values, dtype=float))
    return found


def _bad_bits(header: Any, primary: Any) -> int:
    """The flags that make a pixel unusable. Others only advise, as JWST's do apart from `DO_NOT_USE`."""
    if planes := [header[key] for name in _BAD_PLANES for key in (f"MP_{name}",) if key in header]:  # Rubin's
        return sum(1 << plane for plane in planes)
    only_advise = header.get("EXTNAME", "").upper() == "DQ" and primary.get("TELESCOP") == "JWST"
    return header.get("SDQFLAGS", primary.get("SDQFLAGS", 1 if only_advise else -1))


def has_bits(bits: int, flags: NDArray[Any]) -> NDArray[np.bool_]:
    return flags.astype(np.int64) & bits != 0


def as_weights(power: float, values: Any) -> NDArray[np.float64]:
    """Inverse variances, and 0 where the uncertainty is 0 or unknown."""
    values = np.asarray(values, float)
    return np.power(values, power, where=np.isfinite(values) & (values > 0), out=np.zeros_like(values))


def _header(hdus: Any, number: int) -> Any:
    """With spaces for control characters and `?` for bytes outside ASCII, on which Astropy refuses a card."""
    if isinstance(hdus[number], _fits().CompImageHDU):
        return hdus[number].header.copy()
    place = hdus[number].fileinfo()
    place["file"].seek(place["hdrLoc"])
    text = place["file"].read(place["datLoc"] - place["hdrLoc"])
    return _fits().Header.fromstring(re.sub(rb"[\x80-\xff]", b"?", re.sub(rb"[\x00-\x1f\x7f]", b" ", text)))


def _spacing(header: Any, axes: str) -> dict[str, Scale]:
    """From the WCS, or else from the cards that telescopes and PSF makers use."""
    found = {}
    along = _steps_of_the_wcs(header)
    for k, letter in enumerate(reversed(axes), 1):
        if letter not in "TZYX":
            continue
        is_sky = any(name in str(header.get(f"CTYPE{k}", ""))[:4] for name in _SKY)
        unit = str(header.get(f"CUNIT{k}") or "deg" * is_sky).strip()
        unit = unit.lower() if is_sky else unit  # as in DEG, which the standard does not allow but Astropy reads
        scale = Scale(along.get(k, 0.0), unit)
        in_arcseconds = (_number(header, key.format(k)) for key in _ARCSECONDS)
        if arcseconds := scale.converted("arcsec"):
            found[letter] = Scale(arcseconds, "arcsec")
        elif scale.converted("m") or scale.converted("s"):
            found[letter] = scale
        elif letter in "YX" and (step := next(filter(None, in_arcseconds), None)):
            found[letter] = Scale(abs(step), "arcsec")
        elif letter in "YX" and (factor := _oversampling(header)):
            found[letter] = Scale(1 / factor, OVERSAMPLED)
    return found


def _steps_of_the_wcs(header: Any) -> dict[int, float]:
    """By the number of each axis that has one. The linear part suffices, and Astropy refuses many headers' rest."""
    cards = {key: _number(header, key) for key in header if _LINEAR.fullmatch(key)}
    if not (stated := {int(key[-1]) for key, value in cards.items() if value}):
        return {}
    wcs = require("astropy.wcs", "files", "FITS")
    # Writers give an idle axis a step of 0, which would make the whole matrix singular.
    cards = {key: value for key, value in cards.items() if value or (key.startswith("PC") and int(key[-1]) in stated)}
    with warnings.catch_warnings(action="ignore"), suppress(wcs.SingularMatrixError):
        steps = wcs.utils.proj_plane_pixel_scales(wcs.WCS(cards))
        return {k: float(steps[k - 1]) for k in stated}
    return {}


def _oversampling(header: Any) -> float:
    """The samples for each of the detector's pixels, or 0. POPPY's `OVERSAMP` is that of its own transforms."""
    return max(_number(header, "DET_SAMP") or _number(header, "OVERSAMP"), 0.0)


def _number(header: Any, key: str) -> float:
    try:
        value = header.get(key)
    except _fits().VerifyError:
        return 0.0
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else 0.0


def _name(kind: str) -> str:
    return "C" if kind in _CHANNELS else "T" if kind in ("TIME", "UTC") else kind if kind in ("Z", "C", "T") else "Q"


def _chosen(hdus: Any, part: str | None) -> int:
    images = {k: hdu for k, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and all(hdu.shape)}
    if not images:
        raise ValueError("it holds no image")
    named = {k: (str(k), hdu.name.upper(), f"{hdu.name.upper()},{hdu.ver}") for k, hdu in images.items()}
    found = [k for k, names in named.items() if (part.upper() in names if part else names[1] not in _COMPANIONS)]
    if not part and len(science := [k for k in found if named[k][1] == "SCI"]) == 1:
        return science[0]  # the others describe it, under whatever names
    if len(found) == 1 or (len(images) == 1 and not part):
        return (found or list(images))[0]
    raise AmbiguousError([" ".join(filter(None, (str(k), hdu.name, str(hdu.shape)))) for k, hdu in images.items()])


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    fits = _fits()
    data = image.data
    dtype = np.result_type(data.dtype, np.float32)
    lengths = [(f"NAXIS{k}", n) for k, n in enumerate(reversed(data.shape), 1)]
    form = [("BITPIX", -8 * dtype.itemsize), ("NAXIS", len(lengths)), *lengths]
    header = fits.Header([("SIMPLE", True), *form, ("EXTEND", True)])
    if "header" in image.extras:
        for card in image.extras["header"].copy(strip=True).cards:
            with suppress(fits.VerifyError, ValueError):  # a card beyond repair
                card.verify("silentfix")
                if card.keyword not in _OUTDATED:
                    header.append(card, bottom=True)
    else:
        for k, letter in enumerate(reversed(image.axes), 1):
            if letter in "TCZ":
                header[f"CTYPE{k}"] = letter
            if letter in image.spacing:
                header[f"CDELT{k}"], header[f"CUNIT{k}"] = written(image.spacing[letter], FITS, letter)
    header.set("LONGSTRN", "OGIP 1.0", "long strings go on in CONTINUE cards")
    header.append(("NNLSFAST", as_text(record)), bottom=True)
    with path.open("wb") as file:
        offset = file.write(header.tostring().encode("ascii", "replace"))
        file.truncate(offset + math.ceil(math.prod(data.shape) * dtype.itemsize / _RECORD_BYTES) * _RECORD_BYTES)
    _raw.fill(path, offset, data, dtype.newbyteorder(">"))
    if tables := image.extras.get("tables"):
        with fits.open(path, "append") as hdus:
            for table in tables:
                hdus.append(table)
