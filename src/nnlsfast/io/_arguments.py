"""An `Image` as the argument of `deconvolve` or `estimate`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from nnlsfast._deconvolve.options import MAP_OPTIONS
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._plan import Plan
from nnlsfast._solve.fit import ReorderedFit
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import load
from nnlsfast.io import Image
from nnlsfast.io._arrange import arrange, in_file, renamed
from nnlsfast.io._image import Stored, plain
from nnlsfast.psf._resample import Oversampled


def applied(function: Callable[..., Any], image: Image, psf: Any, keywords: dict[str, Any]) -> Any:
    """`function(array, psf, keywords)` gives a plan, or a result, whose arrays are put back in the file's order."""
    is_list = isinstance(psf, list | tuple) and all(hasattr(one, "ndim") or isinstance(one, Image) for one in psf)
    several = psf if is_list else [psf]
    if any(isinstance(one, PsfGrid | Oversampled) for one in several):  # these are on the image's pixels
        blanks = [plain(np.ones(one.shape), "psf") for one in several]
        return _arranged(lambda values, _, given: function(values, psf, given), image._stored(), blanks, keywords)
    psfs = [one._stored() if isinstance(one, Image) else plain(one, "psf") for one in several if one is not None]
    return _arranged(function, image._stored(), psfs, keywords)


def _arranged(function: Callable[..., Any], file: Stored, psfs: Sequence[Stored], keywords: dict[str, Any]) -> Any:
    axes = None if "Q" in file.axes else file.axes
    if (axis := keywords.pop("channel_axis")) is not None:
        letters = list(file.axes.replace("C", "Q").replace("S", "Q"))
        letters[check.integer(axis, "channel_axis", -len(letters))] = "C"
        file = renamed(file, "".join(letters))
        axes = None
    if axes and psfs and "Z" not in axes:
        axes = None
    given = arrange(file, "image", psfs, axes=axes)
    for note in given.notes if psfs else ():
        warn(f"{note}: to use it as it is, pass its .data")
    if keywords["weights"] is None and file.extras.get("weights") is not None:
        keywords["weights"] = load(file.extras["weights"])
    for name in MAP_OPTIONS:
        if np.ndim(keywords[name]):
            values = check.real_array(keywords[name], name)
            values = values.reshape(in_file(values.shape, given.file) or values.shape)
            keywords[name] = check.broadcast(values, file.data.shape, name, "image").transpose(given.order)
    result = function(load(given.image), given.psf, keywords | {"channel_axis": given.channel_axis})
    if isinstance(result, Plan):
        return result
    result = given.annotated(result if psfs else dataclasses.replace(result, notes=(*given.notes, *result.notes)))
    back = tuple(np.argsort(given.order).tolist())
    if back == tuple(sorted(back)) and not given.encode:
        return result
    found = ((name, getattr(result, name)) for name in ("x", "background", "_extended"))
    arrays: Any = {name: load(given.as_in_file(v, name != "background").data) for name, v in found if np.ndim(v)}
    return dataclasses.replace(result, **arrays, _fit=ReorderedFit(cast(Any, result._fit), back))
