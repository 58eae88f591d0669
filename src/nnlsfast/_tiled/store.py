"""The Zarr array that a tiled run fills, with what it takes to resume. `docs/tiled.md` specifies the format."""

import asyncio
import functools
import json
import os
import zlib
from collections.abc import Coroutine, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import zarr
import zarr.abc.store
from numpy.typing import NDArray
from zarr.buffer import default_buffer_prototype

from nnlsfast._stored import stores
from nnlsfast._tiled import listing
from nnlsfast._tiled.recipe import Recipe
from nnlsfast._util.locks import only_writer
from nnlsfast._util.windows import Window

FORMAT = 4
_KEY, _RECIPES = "nnlsfast", "plans.json"


class OtherRunError(ValueError):
    """The store holds a run that this one cannot resume."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"out {self.cause}: {self.remedy}"


class Store:
    """A tile is whole chunks, so no two tasks write one. It counts as done only if it matches its checksum."""

    def __init__(self, out: Any) -> None:
        if not isinstance(out, str | os.PathLike | zarr.Array | zarr.abc.store.Store | zarr.storage.StorePath):
            raise TypeError(f"out must be a path, a Zarr store or a Zarr array, not {type(out).__name__}")
        is_local = isinstance(out, str | os.PathLike) and "://" not in str(out)
        self._out: Any = Path(out).absolute() if is_local else out  # type: ignore[arg-type]
        self.array: Any = out if isinstance(out, zarr.Array) else self._existing()
        if self.array is not None and self.array.read_only:
            raise ValueError("out is read-only: open it with mode='r+'")
        self.record: dict[str, Any] = {}
        if self.array is not None:  # the caller's array may hold attributes from before another run
            self.record = zarr.open_array(self.array.store_path, mode="r+").attrs.get(_KEY, {})  # type: ignore[assignment]
        if self.record and self.record.get("format") not in range(1, FORMAT + 1):
            raise OtherRunError(f"has format {self.record.get('format')}, from a later nnlsfast", "upgrade nnlsfast")
        if self.array is not None and self.array is not out and not self.record:
            raise FileExistsError("out holds another array: choose a new place, or pass that array itself to fill it")

    def locked(self) -> AbstractContextManager[None]:
        """Only files can be locked. Other stores rest on `require_same`, under which two runs write equal tiles."""
        if self.array is not None and isinstance(self.array.store, zarr.storage.LocalStore):
            return only_writer(self.array.store.root / self.array.path)
        if isinstance(self._out, zarr.storage.LocalStore):
            return only_writer(self._out.root)
        return only_writer(self._out) if isinstance(self._out, Path) else nullcontext()

    def require_same(self, **found: Any) -> None:
        recorded = stores.recorded(self.record["run"]) if self.record else {}
        for name, value in json.loads(json.dumps(found)).items() if recorded else ():
            if recorded[name] != value:
                raise OtherRunError(
                    f"holds a run with another {name}, so it cannot be resumed",
                    "pass the same input and settings, or choose a new place",
                )

    def begin(self, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], names: Any, run: Any) -> None:
        if self.record:
            return
        self.record = {"format": FORMAT, "run": json.loads(json.dumps(run)), "complete": False}
        if self.array is None:
            form = {"shape": shape, "dtype": dtype, "chunks": chunks, "dimension_names": names}
            self.array = zarr.create_array(self._out, **form, fill_value=np.nan, attributes={_KEY: self.record})
        else:
            _wait((self.array.store_path / _KEY).delete_dir())
            self.array.attrs[_KEY] = self.record

    def finish(self) -> None:
        self.array.attrs[_KEY] = {**self.record, "complete": True}

    def recipes(self, has_array: bool = False) -> list[Recipe | None] | None:
        """One for each frame, if they have been stored. `has_array` says whether the background is an array."""
        try:
            if own := self.record and self._get(_RECIPES):
                return [fields and Recipe.from_fields(fields) for fields in json.loads(own)]
            if old := self.record and self._get(stores.RECIPES):
                shape = [self.array.shape[axis] for axis in self.record["run"]["channel_axis"]]
                return [one and Recipe.from_fields(stores.migrated(one, shape, has_array)) for one in json.loads(old)]
        except json.JSONDecodeError:  # cut short, so they are found again
            pass
        return None

    def keep(self, recipes: list[Recipe | None]) -> None:
        self._set(_RECIPES, json.dumps([recipe and recipe.to_fields() for recipe in recipes]))

    def write(self, place: Window, tile: tuple[NDArray[Any], list[Any]]) -> None:
        """Its values and the rows of its sources."""
        values = np.ascontiguousarray(tile[0], self.array.dtype)
        rows = tile[1]
        self.array[place] = values
        if rows:
            self._set(_marker(place, "sources"), json.dumps(rows))
        self._set(_marker(place), _checksum(values))

    def sources(self) -> NDArray[Any]:
        names = sorted(self._listed("sources"))
        run = self.record["run"]
        tiles = [json.loads(self._get(name) or "[]") for name in names if name[-1].isdecimal()]
        return listing.merged(tiles, len(run["channel_axis"]), run.get("sources") not in (None, "only"))

    def are_marked(self, places: Sequence[Window]) -> list[bool]:
        """From one listing. On an object store each look-up is a request, and NFS remembers those that failed."""
        names = self._listed("done")
        return [_marker(place) in names for place in places]

    def _listed(self, folder: str) -> set[str]:
        async def names() -> set[str]:
            place = self.array.store_path / _KEY / folder
            return {f"{folder}/{name}" async for name in place.store.list_dir(place.path)}

        return _wait(names())

    def is_done(self, place: Window) -> bool:
        marker = self._get(_marker(place))
        try:
            json.loads(self._get(_marker(place, "sources")) or "[]")
            return marker is not None and marker == _checksum(self.array[place])
        except Exception:  # each codec has its own error for a torn chunk
            return False

    def _existing(self) -> Any:
        try:
            return zarr.open_array(self._out, mode="r+")
        except FileNotFoundError:
            is_path = isinstance(self._out, Path) and self._out.exists()
            if not (is_path and (self._out.is_file() or any(p.suffix != ".partial" for p in self._out.iterdir()))):
                return None
        except json.JSONDecodeError:
            raise OtherRunError(
                "has a zarr.json that is cut short", "remove the store, or choose a new place"
            ) from None
        except (ValueError, NotADirectoryError, FileExistsError):
            pass
        raise FileExistsError(f"out={str(self._out)!r} holds something else: choose a new place")

    def _get(self, name: str) -> str | None:
        content = _wait((self.array.store_path / _KEY / name).get(default_buffer_prototype()))
        return None if content is None else content.to_bytes().decode(errors="replace")

    def _set(self, name: str, text: str) -> None:
        _wait((self.array.store_path / _KEY / name).set(default_buffer_prototype().buffer.from_bytes(text.encode())))


class _LoopFinder(zarr.storage.MemoryStore):
    """A store that notes which event loop Zarr calls it on."""

    async def set(self, *arguments: Any, **keywords: Any) -> None:
        self.loop = asyncio.get_running_loop()
        await super().set(*arguments, **keywords)


@functools.cache
def _zarrs_loop(process: int) -> asyncio.AbstractEventLoop:
    zarr.create_group(finder := _LoopFinder())
    return finder.loop


def _wait(request: Coroutine[Any, Any, Any]) -> Any:
    """Stores are asynchronous, and a remote one's connections belong to Zarr's own loop, which a fork renews."""
    return asyncio.run_coroutine_threadsafe(request, _zarrs_loop(os.getpid())).result()


def _marker(place: Window, folder: str = "done") -> str:
    return f"{folder}/" + ".".join(str(part.start) for part in place)


def _checksum(values: NDArray[Any]) -> str:
    return f"{zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder('<')).data):08x}"
