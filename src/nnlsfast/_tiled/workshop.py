"""The tasks of a tiled run, and the restorers that they share within one process."""

import dataclasses
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _checks as check
from nnlsfast._deconvolve.frames import Frame, Framing
from nnlsfast._deconvolve.restorer import Restorer
from nnlsfast._tiled import recipe, survey
from nnlsfast._tiled.layout import Layout
from nnlsfast._tiled.recipe import Recipe
from nnlsfast._windows import Window, extent

Index = tuple[int, ...]


class Part(NamedTuple):
    """A window of a frame, not yet read."""

    frame: Index
    window: Window
    inputs: list[Any]  # for the data, the background, the weights and each mask: a `Reader`, a number or None


class Workshop:
    """At most `benches` tasks work at once, however many the scheduler starts. That keeps the memory budget."""

    def __init__(self, framing: Framing, layout: Layout, model: Restorer, benches: int) -> None:
        self._framing, self._layout, self._model, self._benches = framing, layout, model, benches
        self.cancelled = False
        self._settings = dataclasses.replace(model.settings, callback=self._listen)
        self._piloting = threading.Lock()
        self._idle: queue.LifoQueue[Restorer] = queue.LifoQueue()
        for _ in range(benches):
            self._idle.put(Restorer(self._settings, model.noise, model.boundary))

    def __reduce__(self) -> tuple[Any, ...]:
        return Workshop, (self._framing, self._layout, self._model, self._benches)

    def sample(self, part: Part, sampling: survey.Sampling) -> survey.Sample:
        with self._bench():
            return survey.sample(self._read(part), part.window, sampling)

    def pilot(self, index: Index, found: survey.Sample, whole: Part | None) -> Recipe | None:
        """A run on the `whole` frame if given, and otherwise on its sample. A blank frame has no recipe."""
        if not found.patches:
            return None
        with self._piloting, ExitStack() as held:  # it takes all the memory and threads of its process
            for _ in range(self._benches):
                held.enter_context(self._bench()).release()
            threads = (self._settings.workers or 1) * self._benches
            settings = dataclasses.replace(self._settings, workers=threads)
            restorer = Restorer(settings, self._model.noise, self._model.boundary if whole else "free")
            frame = self._read(whole) if whole else survey.mosaic(found, index, self._framing.blur(index))
            return recipe.pilot(restorer, frame, found.least)

    def restore(self, part: Part, tile: Window, plan: Recipe | None) -> NDArray[Any]:
        """A tile, with the image's axes."""
        with self._bench() as restorer:
            frame = self._read(part, *([] if restorer.boundary == "free" else [self._layout.rim(part.window)]))
            out = np.full(extent(tile), plan.decision.pedestal if plan else 0, restorer.settings.dtype)
            if not frame.is_blank:
                core = (slice(t.start - w.start, t.stop - w.start) for t, w in zip(tile, part.window, strict=True))
                out[...] = recipe.follow(plan, restorer, frame)[tuple(core)]
        return out[self._framing.place([None] * len(part.frame))]

    @contextmanager
    def _bench(self) -> Iterator[Restorer]:
        restorer = self._idle.get()
        try:
            self._listen()
            yield restorer
        finally:
            self._idle.put(restorer)

    def _listen(self, _: object = None) -> None:
        if self.cancelled:
            raise CancelledError

    def _read(self, part: Part, *more_masks: NDArray[np.bool_]) -> Frame:
        data, background, weights, *masks = (
            one().reshape(extent(part.window)) if callable(one) else one for one in part.inputs
        )
        if background is not None:
            check.finite_array(background, "background")
        if np.any(weights):
            check.weights(weights, data.shape, "image")
        masks = [*(mask.astype(bool, copy=False) for mask in masks), *more_masks]
        return Frame.of(part.frame, data, self._framing.blur(part.frame), background, weights, *masks)
