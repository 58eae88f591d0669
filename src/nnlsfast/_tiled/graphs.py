"""A tiled run as Dask graphs: survey the tiles, make a `Recipe` for each frame, and restore every tile."""

import copy
import operator
import secrets
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from dask.array import Array
from dask.array.core import normalize_chunks
from dask.callbacks import Callback
from dask.graph_manipulation import bind
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from nnlsfast._deconvolve.estimate.patches import spread_over
from nnlsfast._deconvolve.series import one_each
from nnlsfast._tiled import survey
from nnlsfast._tiled.inputs import TiledInput
from nnlsfast._tiled.job import Job, Tiling
from nnlsfast._tiled.worker import Index, Part, Worker
from nnlsfast._util.windows import Window, whole

Key = tuple[Any, ...]

_MERGED_AT_ONCE = 8


def _cancel_tiles(_: Any, state: dict[str, Any], has_failed: bool) -> None:
    """After Ctrl-C or an error, Dask returns at once, and would leave the tiles that have begun to run on."""
    for result in list(state.get("cache", {}).values()) if has_failed else ():
        if isinstance(result, Worker):
            result.cancelled = True


_CANCELLING = Callback(finish=_cancel_tiles)  # the user computes a lazy array, so only Dask sees that end


class Graph:
    """Tasks that are added stage by stage."""

    def __init__(self, job: Job, tiling: Tiling, worker: Worker | None = None) -> None:
        """Without a `worker`, each computation makes its own, whose buffers go when it ends."""
        self._job = job
        self._tiling = tiling
        self._inputs = job.inputs
        self._token = secrets.token_hex(8)
        self._tasks: dict[Any, Any] = {}
        self.surveyed: list[Key] = []
        self._samples: dict[Index, Key] = {}
        self._needs = [one.array for one in job.inputs if isinstance(one, TiledInput) and one.is_dask]
        parts = (job.framing, tiling.layout, tiling.settings, tiling.at_once, job.gpu)
        self._worker = TaskRef(self.add("worker", (), lambda: worker or Worker(*parts)))

    def add(self, stage: str, index: Iterable[int], function: Any, *arguments: Any) -> Key:
        key = (f"nnlsfast-{stage}-{self._token}", *index)
        self._tasks[key] = Task(key, function, *arguments)
        return key

    def tiles(self) -> Iterator[tuple[Index, Window]]:
        return ((frame, tile) for frame in self._job.framing.indices() for tile in self._tiling.layout.tiles())

    def survey(self, frame: Index) -> Key:
        if frame in self._samples:
            return self._samples[frame]
        sampling = self._tiling.sampling
        candidates = self._tiling.candidates(self._job.framing.psf_of(frame))
        keys = []
        for number, tile in enumerate(self._tiling.layout.tiles()):
            own = candidates and candidates.centred_in(tile)
            part = self._part(frame, own.with_them(sampling.region(tile)) if own else sampling.region(tile))
            arguments = self._worker, part, tile, _as_is(sampling), _as_is(own)
            keys.append(self.add("survey", (*frame, number), Worker.sample, *arguments))
        self.surveyed += keys
        while len(keys) > 1:
            groups = [List(*map(TaskRef, keys[k : k + _MERGED_AT_ONCE])) for k in range(0, len(keys), _MERGED_AT_ONCE)]
            labelled = (((*frame, len(keys), k), group) for k, group in enumerate(groups))
            keys = [self.add("merge", label, survey.merged, group, _as_is(sampling)) for label, group in labelled]
        return self._samples.setdefault(frame, keys[0])

    def recipes(self) -> dict[Index, Key]:
        """The frames of a channel share a plan. Those that are small enough are read whole for it, as in memory."""
        tiling = self._tiling
        channels = self._job.framing.series()
        keys = {}
        given = tiling.settings.plan
        needs_pilot = tiling.layout.count > 1

        def entire(frame: Index) -> Task | None:
            return self._part(frame, whole(tiling.layout.shape)) if tiling.pilots_whole else None

        for frames, own in zip(channels, one_each(given, "channels", len(channels)), strict=True):
            sources = List(*(entire(frame) or TaskRef(self.survey(frame)) for frame in spread_over(frames)))
            plan = TaskRef(
                self.add("plan", frames[0], Worker.plan, self._worker, sources, _as_is(own), len(frames) > 1)
            )
            for frame in frames:
                pilot = (TaskRef(self.survey(frame)), entire(frame)) if needs_pilot else (None, None)
                keys[frame] = self.add("recipe", frame, Worker.recipe, self._worker, plan, *pilot)
        return keys

    def restoration(self, frame: Index, tile: Window, recipe: Key) -> Task:
        part = self._part(frame, self._tiling.layout.window(tile))
        return Task(None, Worker.restore, self._worker, part, tile, TaskRef(recipe))

    def as_mapping(self) -> HighLevelGraph:
        return HighLevelGraph.from_collections(f"nnlsfast-tile-{self._token}", self._tasks, self._needs)

    def as_array(self) -> Array:
        _CANCELLING.register()
        framing, layout = self._job.framing, self._tiling.layout
        recipes = self.recipes()
        if self._needs and layout.count > 1:
            self._read_again_after(recipes)
        for frame, tile in self.tiles():
            restoration = self.restoration(frame, tile, recipes[frame])
            key = self.add("tile", framing.place(frame, layout.position(tile)), operator.getitem, restoration, 0)
        chunks = normalize_chunks(framing.place([1] * len(frame), layout.tile), framing.shape)
        return Array(self.as_mapping(), key[0], chunks, meta=np.empty((0,) * len(chunks), self._job.dtype))

    def _read_again_after(self, recipes: Mapping[Index, Key]) -> None:
        """Otherwise Dask would hold every block of the input from the survey until its tile is restored."""
        key = self.add("decided", (), lambda _: None, List(*map(TaskRef, recipes.values())))
        decided = Array(HighLevelGraph.from_collections(key[0], self._tasks, self._needs), key[0], (), dtype=object)
        self._tasks = {}
        self._needs = [decided]
        self._inputs = list(map(copy.copy, self._inputs))
        for source in self._inputs:
            if isinstance(source, TiledInput) and source.is_dask:
                source.array = bind(source.array, decided, seed=self._token)
                self._needs.append(source.array)

    def _part(self, frame: Index, window: Window) -> Task:
        place = self._job.framing.place([slice(k, k + 1) for k in frame], window)
        inputs = (one.reader(place) if isinstance(one, TiledInput) else one for one in self._inputs)
        return Task(None, Part, frame, window, List(*inputs))


def _as_is(value: Any) -> DataNode:
    return DataNode(None, value)
