"""Assemble the result of a stack of frames, and the account of how it was made."""

import dataclasses
import inspect
import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve import notes
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._report.account import Account
from nnlsfast._solve.fit import StackFit
from nnlsfast._solve.result import STOPPED_BY_RULE, Result
from nnlsfast._sources import catalogue
from nnlsfast._util.warn import warn


def call_of(function: Callable[..., Any], keywords: Mapping[str, Any]) -> str:
    """As the user would write it, with the `keywords` that differ from the defaults."""
    parameters = inspect.signature(function).parameters
    words = [name for name, one in parameters.items() if one.kind is not one.KEYWORD_ONLY]
    for name in (name for name in parameters if name not in (*words, "progress", "callback")):
        value = keywords[name]
        default = parameters[name].default
        if not (isinstance(value, str | int | float | None) and value == default):
            words.append(f"{name}={'...' if hasattr(value, 'shape') and value.shape else reprlib.repr(value)}")
    return f"nnlsfast.{function.__name__}({', '.join(words)})"


def with_account(result: Result, **fields: Any) -> Result:
    """Change these fields of the account, in the result and in its frames."""
    frames = tuple(with_account(frame, **fields) for frame in result.frames)
    return dataclasses.replace(
        result, frames=frames, _account=dataclasses.replace(cast(Account, result._account), **fields)
    )


def check_blank(blank: list[tuple[int, ...]], frames: int) -> None:
    if len(blank) == frames:
        raise ValueError(
            "image has no usable pixel, because all are NaN, covered by mask or of weight 0: "
            "check the data, and that mask is True only where a pixel is to be ignored"
        )
    if blank:
        warn(f"{len(blank)} frames, the first at {blank[0]}, have no usable pixel: they are returned as zeros")


def blank_result(frame: Frame, method: str) -> Result:
    history = {"objective": np.zeros(1), "n_matvec": np.zeros(1)}
    outcome = 0, True, STOPPED_BY_RULE, "no usable pixel", 0.0, 0, history, method, ""
    return Result(np.zeros(frame.shape), *outcome, sources=catalogue.empty(frame.data.ndim), psf=frame.psf.values)


def stack_result(x: NDArray[Any], frames: list[Result], places: list[tuple[Any, ...]], has_places: bool) -> Result:
    """The status and the message are those of the frame that failed, or else of the one that ran longest."""
    worst = max(frames, key=lambda result: (not result.success, result.nit))
    totals: dict[str, Any] = {name: sum(getattr(r, name) for r in frames) for name in ("objective", "n_matvec")}
    noise = " and ".join(sorted({result.noise for result in frames} - {""}))
    names = dict.fromkeys(name for result in frames for name in result.estimates)
    means = {name: float(np.mean([r.estimates[name] for r in frames if name in r.estimates])) for name in names}
    fits: Any = [(place, one._fit) for place, one in zip(places, frames, strict=True) if one._fit]
    totals["chi2"] = float(np.mean([one.chi2 for one in frames if one.chi2 is not None]))
    totals["background"] = frames[0].background
    if any(np.ndim(one.background) or one.background != frames[0].background for one in frames):
        totals["background"] = np.zeros_like(x)
        for place, one in zip(places, frames, strict=True):
            totals["background"][place] = one.background
    if any(one._extended is not None for one in frames):
        totals["_extended"] = extended = np.empty_like(x)
        for k, place in enumerate(places):
            extended[place] = frames[k].extended
            frames[k] = dataclasses.replace(frames[k], _extended=extended[place])
    views = fits[0][1].shape[: -frames[0].x.ndim]
    totals["_fit"] = StackFit(
        (*views, *x.shape), x.dtype, [((*[slice(None)] * len(views), *at), fit) for at, fit in fits]
    )
    totals |= {
        "sources": catalogue.joined([one.sources for one in frames], math.prod(views), has_places),
        "psf": frames[0].psf,
        "notes": notes.joined([one.notes for one in frames]),
    }
    totals["_account"] = dataclasses.replace(cast(Account, frames[0]._account), label="")
    return dataclasses.replace(worst, x=x, noise=noise, estimates=means, frames=tuple(frames), **totals)
