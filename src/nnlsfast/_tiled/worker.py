"""The tasks of a tiled run, and the runs that they share within one process."""

import dataclasses
import queue
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.default.pieces import Candidates
from nnlsfast._deconvolve.estimate import inspected
from nnlsfast._deconvolve.frames import Frame, Framing, checked_read_noise
from nnlsfast._deconvolve.planning import Sampled
from nnlsfast._deconvolve.series import planner_for
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._plan import Plan
from nnlsfast._solve.run import LastRun
from nnlsfast._tiled import listing, survey
from nnlsfast._tiled.layout import Layout
from nnlsfast._tiled.recipe import Recipe, follow, run_pilot
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays
from nnlsfast._util.windows import Window, extent

Index = tuple[int, ...]


class Part(NamedTuple):
    """A window of a frame, not yet read."""

    frame: Index
    window: Window
    # For the data, the background, the weights, the read noise and each mask: a `Reader`, a number or None.
    inputs: list[Any]


class Worker:
    """At most `at_once` tasks work at once, however many the scheduler starts. That keeps the memory budget."""

    def __init__(
        self, framing: Framing, layout: Layout, settings: ImageSettings, at_once: int, gpu: int | None
    ) -> None:
        self._framing = framing
        self._layout = layout
        self._given = settings
        self._at_once = at_once
        self._gpu = gpu
        self.cancelled = False
        self._settings = dataclasses.replace(settings, callback=self._check_cancelled)
        self._planner = planner_for(layout.shape, settings)
        self._piloting = threading.Lock()
        self._idle: queue.LifoQueue[LastRun] = queue.LifoQueue()
        for _ in range(at_once):
            self._idle.put(LastRun())

    def __reduce__(self) -> tuple[Any, ...]:
        return Worker, (self._framing, self._layout, self._given, self._at_once, self._gpu)

    def sample(
        self, part: Part, tile: Window, sampling: survey.Sampling, candidates: Candidates | None
    ) -> survey.Sample:
        """The part holds the tile's region, and its `candidates` for the correction of the PSF."""
        with self._slot():
            frame = self._inspected(given := self._read(part))
            core = _within(part.window, tile)
            bad_pixel_count = frame.bad_pixel_count and np.count_nonzero(
                (np.isnan(frame.with_nan()) > np.isnan(given.with_nan()))[core]
            )
            busiest = candidates.busiest(frame) if candidates else ()
            if (region := sampling.region(tile)) != part.window:
                given, frame = (one.window(_within(part.window, region)) for one in (given, frame))
            return survey.sample(frame, sampling, int(bad_pixel_count), survey.digest(given), busiest)

    def plan(self, sources: Sequence[Part | survey.Sample], given: Plan | None, is_series: bool) -> Plan | None:
        """From frames of a series, which are whole or sampled. If they are blank, there is none."""
        with self._alone():
            return self._planner.plan((one for one in map(self._sampled, sources) if one.pieces), given, is_series)

    def recipe(self, plan: Plan | None, found: survey.Sample | None, whole: Part | None) -> Recipe | None:
        """With a sample, a pilot runs on that or, if it is given, on the `whole` frame."""
        if not (plan and found and found.patches):
            return Recipe(plan) if plan else None
        with self._alone():
            threads = (self._settings.workers or 1) * self._at_once
            boundary = self._settings.boundary if whole else "free"
            settings = dataclasses.replace(self._settings, workers=threads, boundary=boundary)
            pieces = self._sampled(whole or found).pieces
            plan = dataclasses.replace(self._planner.suited(plan, pieces), slices=found.slices)
            return run_pilot(pieces, plan, settings, found.least)

    def restore(self, part: Part, tile: Window, recipe: Recipe | None) -> tuple[NDArray[Any], list[Any]]:
        """A tile with the image's axes, and the rows of its point sources."""
        with self._slot() as last:
            frame = self._read(part, *([] if self._settings.boundary == "free" else [self._layout.rim(part.window)]))
            frame = self._inspected(frame)
            out = np.zeros(extent(tile), self._settings.dtype)
            rows = []
            if not frame.is_blank:
                recipe = recipe or Recipe(cast(Plan, self._planner.plan([Sampled([frame])], None, False)))
                if self._layout.count == 1 and not recipe.old:  # no pilot has looked at this frame
                    recipe = dataclasses.replace(recipe, plan=self._planner.suited(recipe.plan, [frame]))
                result = follow(recipe, frame, self._settings, last)
                out[...] = result.x[_within(part.window, tile)]
                rows = listing.of_tile(result.sources, self._framing.number(part.frame), part.window, tile).tolist()
        return out[self._framing.place([None] * len(part.frame))], rows

    def _sampled(self, source: Part | survey.Sample) -> Sampled:
        if isinstance(source, survey.Sample):
            return Sampled([patch.frame for patch in source.patches], [piece.frame for piece in source.busiest])
        return Sampled([] if (frame := self._inspected(self._read(source))).is_blank else [frame])

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """For a task that takes all the memory and threads of its process."""
        with self._piloting, ExitStack() as held:
            for _ in range(self._at_once):
                held.enter_context(self._slot()).release()
            yield

    @contextmanager
    def _slot(self) -> Iterator[LastRun]:
        last = self._idle.get()
        try:
            self._check_cancelled()
            with device_arrays.on_gpu(self._gpu):
                yield last
        finally:
            self._idle.put(last)

    def _check_cancelled(self, _: object = None) -> None:
        if self.cancelled:
            raise CancelledError

    def _inspected(self, frame: Frame) -> Frame:
        return inspected(frame, self._settings.workers) if self._framing.finds_bad_pixels else frame

    def _read(self, part: Part, *more_masks: NDArray[np.bool_]) -> Frame:
        data, background, weights, read_noise, *masks = (
            one().reshape(extent(part.window)) if callable(one) else one for one in part.inputs
        )
        if background is not None:
            check.finite_array(background, "background")
        if np.any(weights):
            check.weights(weights, data.shape, "image")
        masks = [*(mask.astype(bool, copy=False) for mask in masks), *more_masks]
        frame = self._framing.frame_of(
            part.frame, data, background, weights, checked_read_noise(read_noise, data.shape), *masks
        )
        return dataclasses.replace(frame, corner=tuple(span.start for span in part.window), whole=self._layout.shape)


def _within(window: Window, tile: Window) -> Window:
    return tuple(slice(t.start - w.start, t.stop - w.start) for t, w in zip(tile, window, strict=True))
