"""Restore every frame of a stack, and sum up the results."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame, Stack
from nnlsfast._deconvolve.model import decide
from nnlsfast._deconvolve.restorer import Restorer
from nnlsfast._progress import Progress
from nnlsfast._result import STOPPED_BY_RULE, Result
from nnlsfast._warn import warn

_FRAMES_WITH_THUMBNAILS = 8  # more would outweigh a stack of small frames


def restore(restorer: Restorer, stack: Stack) -> Result:
    settings, frames = restorer.settings, list(stack.indices())
    if frames == [()]:
        frame = stack.frame(())
        check_blank([()] if frame.is_blank else [], 1)
        return restorer.load(frame, decide(frame, restorer.noise)).drive(settings)

    out = np.zeros(stack.image.shape, restorer.precision(stack.image.dtype))
    progress = Progress(settings.method.name, len(frames), True, "frame") if settings.progress else None
    results: list[Result] = []
    blank = []
    for index in frames:
        frame = stack.frame(index)
        if frame.is_blank:
            blank.append(index)
            result = _nothing(frame, settings.method.name)
        else:
            result = _restore_within(out, stack, frame, restorer)
        out[stack.place(index)] = result.x
        thumbnail = result._thumbnail if len(results) - len(blank) < _FRAMES_WITH_THUMBNAILS else None
        results.append(dataclasses.replace(result, x=out[stack.place(index)], _thumbnail=thumbnail))
        if progress:
            progress.update(len(results))
    if progress:
        progress.finish(len(results))
    check_blank(blank, len(frames))
    return _combined(out, results)


def check_blank(blank: list[tuple[int, ...]], frames: int) -> None:
    if len(blank) == frames:
        raise ValueError(
            "image has no usable pixel, as all are NaN, under the mask or of weight 0: "
            "check the data, and that mask is True only where a pixel is to be ignored"
        )
    if blank:
        warn(f"{len(blank)} frames, the first at {blank[0]}, have no usable pixel: they are returned as zeros")


def _restore_within(whole: NDArray[Any], stack: Stack, frame: Frame, restorer: Restorer) -> Result:
    def show(x: NDArray[Any]) -> NDArray[Any]:
        picture = whole.copy()
        picture[stack.place(frame.index)] = x
        return picture

    quiet = dataclasses.replace(restorer.settings, progress=False)
    return restorer.load(frame, decide(frame, restorer.noise)).drive(quiet, show)


def _nothing(frame: Frame, method: str) -> Result:
    history = {"objective": np.zeros(1), "n_matvec": np.zeros(1)}
    return Result(np.zeros(frame.data.shape), 0, True, STOPPED_BY_RULE, "no usable pixel", 0.0, 0, history, method, "")


def _combined(x: NDArray[Any], frames: list[Result]) -> Result:
    """The frame that failed, or else ran longest, speaks for the stack."""
    worst = max(frames, key=lambda result: (not result.success, result.nit))
    totals: dict[str, Any] = {name: sum(getattr(r, name) for r in frames) for name in ("objective", "n_matvec")}
    noise = " and ".join(sorted({result.noise for result in frames} - {""}))
    names = dict.fromkeys(name for result in frames for name in result.estimates)
    means = {name: float(np.mean([r.estimates[name] for r in frames if name in r.estimates])) for name in names}
    return dataclasses.replace(worst, x=x, noise=noise, estimates=means, frames=tuple(frames), **totals)
