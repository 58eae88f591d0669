"""OME-Zarr: versions 0.4 and 0.5 are read, as are plain Zarr arrays, and 0.5 is written."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nnlsfast._util.extras import require
from nnlsfast._util.windows import Transposed
from nnlsfast.io._image import ZARR, AmbiguousError, Scale, Stored, UnsupportedError, unnamed_axes, written

FULL_SIZE = "0"  # the name of the first level
_ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel"}
_CHUNK = {"Z": 32, "Y": 256, "X": 256}
_SMALLEST_LEVEL = 512  # pixels along the longer side


def _zarr() -> Any:
    return require("zarr", "dask", "Zarr")


def _dask() -> Any:
    return require("dask.array", "dask", "Zarr")


def url_of(path: Path) -> str | None:
    """For a store such as `s3://bucket/a.zarr`, of whose two slashes a path keeps one."""
    found = re.match(r"([a-z][a-z0-9+]+):/(.*)", path.as_posix())
    return f"{found[1]}://{'/' * (found[1] == 'file')}{found[2]}" if found and not path.exists() else None


def read(path: Path, part: str | None) -> Stored:
    node = _zarr().open(url_of(path) or path.absolute(), mode="r")
    if part and not hasattr(node, "shape") and part in node:
        node = node[part]
        part = None
    while not hasattr(node, "shape") and not (ome := node.attrs.get("ome", node.attrs)).get("multiscales"):
        members = sorted(set(node.keys()) - {"OME"})
        if len(members) != 1 or part:
            raise AmbiguousError(members) if members else ValueError("it holds no image")
        node = node[members[0]]
    if hasattr(node, "shape"):
        if node.attrs.get("nnlsfast", {}).get("complete") is False:
            raise ValueError("it is an unfinished run")
        names = "".join(str(name).upper() for name in getattr(node.metadata, "dimension_names", None) or ())
        is_named = len(names) == node.ndim and set(names) <= set(_ORDER)
        return Stored(node, names if is_named else unnamed_axes(node.shape), kind="zarr")

    image = ome["multiscales"][0]
    version = str(ome.get("version", image.get("version", "0.4")))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > (0, 5):
        level = path / image["datasets"][0]["path"]
        raise UnsupportedError(f"is OME-Zarr {version}, after the 0.5 that is known: pass its first level, {level}")
    data = node[image["datasets"][0]["path"]]
    levels = len(image["datasets"])
    axes = [one if isinstance(one, dict) else {"name": one} for one in image.get("axes", _ORDER[-data.ndim :])]
    letters = "".join(_letter(axis) for axis in axes)
    scale, origin = np.ones(data.ndim), np.zeros(data.ndim)
    for change in (c for owner in (image["datasets"][0], image) for c in owner.get("coordinateTransformations", ())):
        scale, origin = scale * change.get("scale", 1), origin * change.get("scale", 1) + change.get("translation", 0)
    found = zip(letters, scale.tolist(), (axis.get("unit", "") for axis in axes), strict=True)
    spacing = {letter: Scale(step, unit) for letter, step, unit in found if unit or step != 1}
    channels = [{"Name": one["label"]} if "label" in one else {} for one in ome.get("omero", {}).get("channels", ())]
    extras = {"name": image.get("name"), "channels": channels, "omero": ome.get("omero"), "levels": levels}
    return Stored(
        data, letters, spacing, "zarr", {**extras, "origin": dict(zip(letters, origin.tolist(), strict=True))}
    )


def _letter(axis: dict[str, str]) -> str:
    name = {kind: letter for letter, kind in _TYPES.items()}.get(axis.get("type", ""), axis["name"].upper())
    return name if name in tuple(_ORDER) else "Q"


def names(axes: str, shape: tuple[int, ...]) -> str:
    """OME-Zarr has five axes to offer. Colours are channels, and an unknown axis takes the first free name."""
    named = axes.replace("S", "C")
    for name in (letter for letter in "ZCT" if letter not in named):
        named = name.join(named.rsplit("Q", 1))
    if "Q" in named or len(set(named)) < len(named) or "Y" not in named:
        raise ValueError(f"OME-Zarr cannot hold axes {axes} of shape {shape}: write TIFF or FITS")
    return named


def check(image: Stored) -> None:
    if image.extras.get("has_positions") and "Q" in image.axes:
        raise ValueError("OME-Zarr has no axis for stage positions: write .ome.tif, which gives each its own image")
    names(image.axes, image.data.shape)


def in_order(named: str) -> tuple[int, ...]:
    return tuple(named.index(letter) for letter in _ORDER if letter in named)


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    named = names(image.axes, image.data.shape)
    data = Transposed(image.data, in_order(named))
    axes = "".join(sorted(named, key=_ORDER.index))
    values = _dask().from_array(data, _chunks(data.shape, axes), name=False, fancy=False, meta=np.ndarray)
    _store(values, path / FULL_SIZE, axes)
    complete(path, axes, image, record)


def complete(path: Path, axes: str, image: Stored, record: Mapping[str, Any]) -> None:
    """Add the coarser levels and the metadata to a folder that holds the first level."""
    level = _zarr().open_array(path / FULL_SIZE, mode="r")
    datasets: list[dict[str, Any]] = []
    scale = np.array([image.spacing.get(axis, Scale(1.0)).step for axis in axes])
    origin = np.array([image.extras.get("origin", {}).get(axis, 0.0) for axis in axes])
    halves = {len(axes) - 2: 2, len(axes) - 1: 2}
    while True:
        changes = [{"type": "scale", "scale": scale.tolist()}, {"type": "translation", "translation": origin.tolist()}]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": changes})
        is_enough = max(level.shape[-2:]) <= _SMALLEST_LEVEL and len(datasets) >= image.extras.get("levels", 1)
        if is_enough or min(level.shape[-2:]) < 2:
            break
        coarser = _dask().coarsen(np.mean, _dask().from_zarr(level), halves, trim_excess=True)
        level = _store(coarser.astype(level.dtype), path / str(len(datasets)), axes)
        origin[-2:] += scale[-2:] / 2
        scale[-2:] *= 2
    units = {axis: {"unit": unit} for axis, one in image.spacing.items() if (unit := written(one, ZARR, axis).unit)}
    described = [{"name": axis.lower(), "type": _TYPES.get(axis, "space"), **units.get(axis, {})} for axis in axes]
    pyramid = {"name": image.extras.get("name") or "", "type": "mean", "axes": described, "datasets": datasets}
    ome = {
        "version": "0.5",
        "multiscales": [pyramid],
        **({"omero": omero} if (omero := image.extras.get("omero") or _omero(image, level, axes)) else {}),
    }
    _zarr().open_group(path, mode="a").attrs.update({"ome": ome, "nnlsfast": dict(record)})


def _omero(image: Stored, coarsest: Any, axes: str) -> dict[str, Any] | None:
    """The channels' names. The format wants a colour and a window beside each."""
    channels = image.extras.get("channels", ())
    count = coarsest.shape[axes.index("C")] if "C" in axes else 1
    if len(channels) != count or not any("Name" in one for one in channels):
        return None
    middle = [slice(None) if axis in "CYX" else n // 2 for axis, n in zip(axes, coarsest.shape, strict=True)]
    tops = np.nan_to_num(coarsest[tuple(middle)]).reshape(count, -1).max(axis=1).tolist()
    return {
        "channels": [
            {
                "label": one.get("Name", ""),
                "color": f"{int(one.get('Color', -1)) % 2**32 >> 8:06X}",
                "window": {"min": 0, "start": 0, "end": top, "max": top},
            }
            for one, top in zip(channels, tops, strict=True)
        ]
    }


def _chunks(shape: tuple[int, ...], axes: str) -> tuple[int, ...]:
    return tuple(min(n, _CHUNK.get(axis, 1)) for n, axis in zip(shape, axes, strict=True))


def _store(values: Any, path: Path, axes: str) -> Any:
    """A Dask array as a level. One thread keeps few chunks in memory, and starts no work on the user's cluster."""
    form = {"shape": values.shape, "dtype": values.dtype, "chunks": _chunks(values.shape, axes)}
    level = _zarr().create_array(path, **form, dimension_names=list(axes.lower()), overwrite=True)
    values.rechunk(level.chunks).store(level, lock=False, scheduler="synchronous")
    return level
