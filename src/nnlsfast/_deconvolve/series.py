"""Restore an image in memory frame by frame, with one plan for each channel."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.estimate import inspected, make_plan, patches
from nnlsfast._deconvolve.frames import Frame, ImageStack
from nnlsfast._deconvolve.model import build_model
from nnlsfast._deconvolve.report import blank_result, check_blank, stack_result, with_warnings
from nnlsfast._deconvolve.restore import Show
from nnlsfast._deconvolve.settings import Camera, ImageSettings
from nnlsfast._deconvolve.sources import restore_scene
from nnlsfast._plan import Plan
from nnlsfast._runtime.machine import available_threads
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._util.progress import Progress

Index = tuple[int, ...]

_PIXELS_AT_ONCE = 2**21  # of the frames that are restored side by side, each with its own buffers


def one_each(plan: Plan | None, kind: str, count: int) -> Sequence[Any]:
    """A plan for each of so many `"channels"` or `"views"`, or None for each."""
    if (several := getattr(plan, kind, ())) and len(several) != count:
        raise ValueError(f"plan has {len(several)} {kind}, but there are {count}: pass one of plan.{kind}")
    return several or [plan] * count


def as_one(plans: Sequence[Plan], kind: str) -> Plan:
    """The inverse of `one_each`."""
    return dataclasses.replace(plans[0], **{kind: tuple(plans)}) if plans[1:] else plans[0]  # type: ignore[arg-type]


class Series:
    """The frames of a stack without their bad pixels, and its `plan`, which is estimated unless it is given."""

    def __init__(self, stack: ImageStack, plan: Plan | None, camera: Camera, workers: int | None) -> None:
        self._stack, self._workers, channels = stack, workers, stack.series()
        self._last: dict[Index, Frame] = {}
        self.plan = plan or as_one([self._estimated(frames, camera) for frames in channels], "channels")
        pairs = zip(channels, one_each(self.plan, "channels", len(channels)), strict=True)
        self.plans = {index: own for frames, own in pairs for index in frames}

    def frame(self, index: Index, workers: int | None) -> Frame:
        """The last is kept, so that a single frame is inspected once."""
        if (frame := self._last.get(index)) is None:
            frame = self._stack.frame(index)
            self._last = {index: (frame := inspected(frame, workers) if self._stack.finds_bad_pixels else frame)}
        return frame

    def _estimated(self, frames: list[Index], camera: Camera) -> Plan:
        shape, found = self._stack.frame_shape, list[patches.Patch]()
        for index in [*(spread := patches.spread_over(frames)), *frames]:
            if found and not spread:  # the others are read only if all of those were blank
                break
            found += patches.sample(self.frame(index, self._workers), patches.patch_shape(shape))
            spread = spread[1:]
        return make_plan(patches.chosen(found), shape, camera) if found else Plan(1.0)

    def restore(self, index: Index, settings: ImageSettings, last: LastRun, show: Show) -> Result:
        frame, plan = self.frame(index, settings.workers), self.plans[index]
        if frame.is_blank:
            return blank_result(frame, settings.method.name)
        return dataclasses.replace(restore_scene([build_model(frame, plan, settings)], settings, last, show), plan=plan)


def restore_stack(stack: ImageStack, plan: Plan, settings: ImageSettings, restore_one: Callable[..., Result]) -> Result:
    frames = list(stack.indices())
    if frames == [()]:
        result = restore_one((), settings, LastRun(), lambda x: x)
        check_blank([] if result.noise else [()], 1)
        return with_warnings(dataclasses.replace(result, plan=plan))
    out, results = np.zeros(stack.shape, settings.precision(stack.image.dtype)), []
    # Whole frames share the threads better than the short passes over one small frame do.
    threads, is_serial = available_threads(settings.workers), settings.callback or settings.device != "cpu"
    at_once = 1 if is_serial else max(min(threads, len(frames), _PIXELS_AT_ONCE // math.prod(stack.frame_shape)), 1)
    each, kept = dataclasses.replace(settings, progress=False, workers=threads // at_once), threading.local()

    def restored(index: Index) -> Result:
        place, last = stack.place(index), vars(kept).setdefault("last", LastRun())
        result = restore_one(index, each, last, functools.partial(_within, out, place))
        out[place] = result.x
        return dataclasses.replace(result, x=out[place])

    progress = Progress(settings.method.name, len(frames), True, "frame") if settings.progress else None
    with ThreadPoolExecutor(at_once) as pool:
        for result in (pool.map if at_once > 1 else map)(restored, frames):
            results.append(result)
            if progress:
                progress.update(len(results))
    if progress:
        progress.finish(len(results))
    check_blank([index for index, result in zip(frames, results, strict=True) if not result.noise], len(frames))
    result = stack_result(out, results, [stack.place(k) for k in frames], settings.has_places)
    return with_warnings(dataclasses.replace(result, plan=plan))


def _within(whole: NDArray[Any], place: tuple[Any, ...], x: NDArray[Any]) -> NDArray[Any]:
    copy = whole.copy()
    copy[place] = x
    return copy
