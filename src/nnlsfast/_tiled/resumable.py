"""Fill a Zarr store, or go on filling it."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from nnlsfast._deconvolve.report import check_blank
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.verdict import of_the_pilots, warn_of_bad_pixels
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._tiled.graphs import Graph
from nnlsfast._tiled.inputs import TiledInput
from nnlsfast._tiled.job import Job, Tiling
from nnlsfast._tiled.layout import Layout
from nnlsfast._tiled.recipe import Recipe
from nnlsfast._tiled.runner import Runner
from nnlsfast._tiled.store import Store
from nnlsfast._tiled.worker import Index, Worker
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import Window


class StoredRun:
    """A job, and the store that holds what is done of it."""

    def __init__(self, job: Job, store: Store, runner: Runner, layout: Layout | None, memory: int) -> None:
        self._job = job
        self._store = store
        self._runner = runner
        self._frames = list(job.framing.indices())
        self._identity = _identity(job)
        store.require_same(**self._identity, **({"tile": layout.tile} if layout else {}))
        if store.record:  # whatever the machine or the release, the tiles stay those that were begun
            begun = store.record["run"]
            layout = dataclasses.replace(job.untiled(), tile=tuple(begun["tile"]), halo=tuple(begun["halo"]))
        self.tiling = Tiling.of(job, layout, memory, runner.threads, self._chunks_to_respect(layout))
        if store.record:
            sampling = self.tiling.sampling._replace(patch=tuple(begun["patch"]))
            self.tiling = dataclasses.replace(self.tiling, sampling=sampling)
        self._worker = Worker(job.framing, self.tiling.layout, self.tiling.settings, self.tiling.at_once, job.gpu)

    def run(self) -> None:
        try:
            recipes, bad_pixel_count = self._decide()
            self._restore(recipes)
        finally:
            self._worker.cancelled = True  # after Ctrl-C or an error, tiles still running end within an iteration
        self._store.finish()
        warn_of_bad_pixels(bad_pixel_count)
        for doubt in of_the_pilots([recipe.shared for recipe in recipes if recipe], self.tiling.settings):
            warn(doubt)
        if late := [recipe.shared.failure for recipe in recipes if recipe and recipe.shared.failure]:
            warn(f"in {len(late)} of {len(recipes)} frames, {late[0]}")

    def _decide(self) -> tuple[list[Recipe | None], int]:
        """The frames' recipes, and the number of bad pixels."""
        store = self._store
        layout = self.tiling.layout
        graph = self._graph()
        recipes = store.recipes(isinstance(self._job.inputs[1], TiledInput))
        new = {frame: TaskRef(key) for frame, key in graph.recipes().items()} if recipes is None else {}
        keys = [graph.add("found", one, _outcome, TaskRef(graph.survey(one)), new.get(one)) for one in self._frames]
        digests, are_blank, bad_pixel_count, made = zip(
            *self._compute(graph, keys, "survey", graph.surveyed), strict=True
        )
        check_blank([frame for frame, blank in zip(self._frames, are_blank, strict=True) if blank], len(self._frames))
        content = hashlib.sha256("".join(digests).encode()).hexdigest()
        store.require_same(input=content)
        run = {"input": content, "tile": layout.tile, "halo": layout.halo, "patch": self.tiling.sampling.patch}
        chunks = self._job.framing.place([1] * len(self._frames[0]), layout.tile)
        store.begin(self._job.image.shape, self._job.dtype, chunks, self._job.axis_names, {**self._identity, **run})
        if recipes is None:
            store.keep(recipes := list(made))
        return recipes, sum(bad_pixel_count)

    def _restore(self, recipes: list[Recipe | None]) -> None:
        store = self._store
        graph = self._graph()
        tiles = [(frame, tile, self._place(frame, tile)) for frame, tile in graph.tiles()]
        marked = np.flatnonzero(store.are_marked(places := [place for *_, place in tiles])).tolist()
        checks = [graph.add("check", (k,), store.is_done, tiles[k][2]) for k in marked]
        done = {k for k, is_done in zip(marked, self._compute(graph, checks, "check"), strict=True) if is_done}
        pairs = zip(self._frames, recipes, strict=True)
        known = {frame: graph.add("recipe", frame, _same, DataNode(None, recipe)) for frame, recipe in pairs}
        keys = [
            graph.add("tile", (k,), store.write, place, graph.restoration(frame, tile, known[frame]))
            for k, (frame, tile, place) in enumerate(tiles)
            if k not in done
        ]
        self._compute(graph, keys, "restore")
        if not all(store.are_marked(places)):
            raise OSError("out was not filled, as the workers wrote elsewhere: pass a store that all of them share")

    def _graph(self) -> Graph:
        return Graph(self._job, self.tiling, self._worker)

    def _compute(self, graph: Graph, keys: list[Any], label: str, counted: Sequence[Any] = ()) -> list[Any]:
        return self._runner.compute(graph.as_mapping(), keys, label if self._job.settings.progress else None, counted)

    def _place(self, frame: Index, tile: Window) -> Window:
        return self._job.framing.place([slice(k, k + 1) for k in frame], tile)

    def _chunks_to_respect(self, layout: Layout | None) -> list[int]:
        """Tasks that wrote parts of one chunk would undo each other's work."""
        array, framing = self._store.array, self._job.framing
        if array is None:
            return [1] * len(framing.frame_axes)
        if array.shape != framing.shape or array.dtype.kind != "f":
            raise ValueError(f"out is {array.dtype} of shape {array.shape}: pass floats of shape {framing.shape}")
        origins = (origin for one in self._job.inputs if isinstance(one, TiledInput) for origin in one.origins())
        if any(str(getattr(origin, "store_path", "")) == str(array.store_path) for origin in origins):
            raise ValueError("out is also an input, which tiles would overwrite for each other: choose a new place")
        chunks = array.shards or array.chunks
        steps = [chunks[axis] for axis in framing.frame_axes]
        tile = framing.place([1] * len(self._frames[0]), layout.tile if layout else steps)
        if any(t % chunk and t < n for t, chunk, n in zip(tile, chunks, array.shape, strict=True)):
            raise ValueError(f"out has chunks {chunks}, which do not divide tiles of {tile}: pass a path as out")
        return steps


def _same(value: Any) -> Any:
    return value


def _outcome(sample: Any, recipe: Recipe | None) -> tuple[str, bool, int, Recipe | None]:
    return sample.digest, not sample.patches, sample.bad_pixel_count, recipe


def _described(settings: ImageSettings) -> str | None:
    """The `sources`, or None for the method's own way."""
    if settings.has_places:
        return hashlib.sha256(settings.sources.astype("<f8").tobytes()).hexdigest()
    return None if settings.sources == "auto" or not settings.is_default else str(settings.sources).lower()


def _identity(job: Job) -> dict[str, Any]:
    """All that decides the result, apart from the values of the input."""
    settings = job.settings
    arrays: list[Any] = [
        one
        for psf in job.framing.given_psfs
        for one in ([psf.psfs, *psf.positions] if isinstance(psf, PsfGrid) else [psf])
    ]
    psfs = b"".join(repr(np.shape(one)).encode() + np.asarray(one, "<f8").tobytes() for one in arrays)
    return {
        "shape": job.image.shape,
        "channel_axis": job.framing.frame_axes,
        "psf": hashlib.sha256(psfs).hexdigest(),
        "dtype": job.dtype.name,
        "method": settings.method.name,
        "options": settings.options,
        "noise": settings.noise,
        "boundary": settings.boundary,
        "penalty": repr(settings.penalties[0] if len(settings.penalties) == 1 else settings.penalties or None),
        "stop": repr(settings.rules),
        "max_iter": settings.max_iter,
        "smoothing": settings.smoothing,
        "resolution": settings.resolution,
        "sources": _described(settings),
        "threshold": settings.threshold,
        "keeps_psf": settings.is_default and not settings.correct_psf,
        **settings.camera._asdict(),
        "plan": settings.plan and json.loads(settings.plan.to_json()),
    }
