"""Restore an image in memory frame by frame, with one plan for each channel."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve import named, notes
from nnlsfast._deconvolve.default import restore as default
from nnlsfast._deconvolve.estimate import inspected, patches
from nnlsfast._deconvolve.frames import Frame, ImageStack
from nnlsfast._deconvolve.planning import Planner, Sampled
from nnlsfast._deconvolve.report import blank_result, check_blank, stack_result
from nnlsfast._deconvolve.restore import Show
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.verdict import judged
from nnlsfast._plan import Plan
from nnlsfast._report.account import of_method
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
    """The frames of a stack without their bad pixels, and its `plan`, which completes the one that is given."""

    def __init__(self, stack: ImageStack, given: Plan | None, planner: Planner) -> None:
        self._stack = stack
        self._planner = planner
        channels = stack.series()
        self._last: dict[Index, Frame] = {}
        pairs = zip(channels, one_each(given, "channels", len(channels)), strict=True)
        plans = [planner.plan(self._sampled(frames), own, len(frames) > 1) or Plan(1.0) for frames, own in pairs]
        self.plan = as_one(plans, "channels")
        self.plans = {index: own for frames, own in zip(channels, plans, strict=True) for index in frames}
        self._is_own = given is None and len(channels[0]) == 1  # whether each plan was measured on its one frame

    def frame(self, index: Index, workers: int | None) -> Frame:
        """The last is kept, so that a single frame is inspected once."""
        if (frame := self._last.get(index)) is None:
            frame = self._stack.frame(index)
            self._last = {index: (frame := inspected(frame, workers) if self._stack.finds_bad_pixels else frame)}
        return frame

    def _sampled(self, frames: list[Index]) -> Iterator[Sampled]:
        spread = patches.spread_over(frames)
        has_data = False
        for count, index in enumerate([*spread, *frames]):
            if has_data and count >= len(spread):  # the others are read only if all of those were blank
                return
            if not (frame := self.frame(index, self._planner.workers)).is_blank:
                has_data = True
                yield Sampled([frame])

    def plan_for(self, index: Index, frame: Frame) -> Plan:
        plan = self.plans[index] if self._is_own else self._planner.suited(self.plans[index], [frame])
        return dataclasses.replace(plan, slices=frame.slices)

    def restore(self, index: Index, settings: ImageSettings, last: LastRun, show: Show) -> Result:
        if (frame := self.frame(index, settings.workers)).is_blank:
            return blank_result(frame, settings.method.name)
        way = way_of(settings)
        plan = self.plan_for(index, frame)
        model = way.model(frame, plan)
        result = way.restore([model], settings, last, show)
        return dataclasses.replace(result, plan=plan, notes=(*notes.on_the_frame(model.frame), *result.notes))


def way_of(settings: ImageSettings) -> Any:
    """The module that restores frames. Both have the functions `model`, `restore` and `pilot`."""
    return default if settings.is_default else named


def planner_for(shape: tuple[int, ...], settings: ImageSettings) -> Planner:
    return Planner(shape, settings.camera, settings.correct_psf, settings.workers)


def restore_stack(stack: ImageStack, plan: Plan, settings: ImageSettings, restore_one: Callable[..., Result]) -> Result:
    frames = list(stack.indices())
    if frames == [()]:
        result = _accounted(restore_one((), settings, LastRun(), lambda x: x), stack, (), settings)
        check_blank([] if result.noise else [()], 1)
        return judged(dataclasses.replace(result, plan=result.plan or plan), settings)
    out = np.zeros(stack.shape, settings.precision(stack.image.dtype))
    results = []
    # Whole frames share the threads better than the short passes over one small frame do.
    threads = available_threads(settings.workers)
    is_serial = settings.callback or settings.device != "cpu"
    at_once = 1 if is_serial else max(min(threads, len(frames), _PIXELS_AT_ONCE // math.prod(stack.frame_shape)), 1)
    each = dataclasses.replace(settings, progress=False, workers=threads // at_once)
    kept = threading.local()

    def restored(index: Index) -> Result:
        place = stack.place(index)
        last = vars(kept).setdefault("last", LastRun())
        result = restore_one(index, each, last, functools.partial(_within, out, place))
        out[place] = result.x
        return _accounted(dataclasses.replace(result, x=out[place]), stack, index, settings)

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
    return judged(dataclasses.replace(result, plan=plan), settings)


def _accounted(result: Result, stack: ImageStack, index: Index, settings: ImageSettings) -> Result:
    account = of_method(settings.method.summary, settings.method.citation)
    psf = stack.psf_of(index)
    account = dataclasses.replace(account, given_psf=psf.grid or psf.values, label=stack.label(index))
    return dataclasses.replace(result, _account=account)


def _within(whole: NDArray[Any], place: tuple[Any, ...], x: NDArray[Any]) -> NDArray[Any]:
    copy = whole.copy()
    copy[place] = x
    return copy
