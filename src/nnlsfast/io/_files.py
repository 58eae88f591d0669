"""Image files, whose format follows from the name. Opening one reads only its header."""

import dataclasses
import errno
import functools
import gzip
import math
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nnlsfast._util.atomic import replace_folder, replacing, scratch_beside
from nnlsfast._util.windows import Lazy, Window, Windowed
from nnlsfast.io import _fits, _npy, _ome_zarr, _png, _tiff, _vendors
from nnlsfast.io._derived import stacked
from nnlsfast.io._image import AmbiguousError, Stored, UnsupportedError

MAX_VALUES = 2**42
_FITS = (".fits", ".fit", ".fts")
_FORMATS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), _tiff),
    **dict.fromkeys((*_FITS, *(end + packing for end in _FITS for packing in (".gz", ".fz"))), _fits),
    ".npy": _npy,
    ".png": _png,
    ".zarr": _ome_zarr,
    **dict.fromkeys((".nd2", ".czi", ".lif"), _vendors),
}


class UnreadableError(ValueError):
    """A file is damaged. The message names it."""


def format_of(path: Path) -> Any:
    for ending, module in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return module
    if (path / "zarr.json").exists() or (path / ".zarray").exists():  # a part of a store
        return _ome_zarr
    raise ValueError(f"{path} has no known extension: use .tif, .fits, .npy, .png or .zarr")


def has_known_ending(path: Path) -> bool:
    return path.name.lower().endswith(tuple(_FORMATS))


def is_folder(path: Path) -> bool:
    """Rather than a Zarr store."""
    return path.is_dir() and not (
        has_known_ending(path) or any((path / name).exists() for name in ("zarr.json", ".zarray"))
    )


def members(folder: Path) -> list[Path]:
    """Its images, with the numbers in their names in order."""
    found = [path for path in folder.iterdir() if has_known_ending(path) and not path.name.startswith(".")]
    if not found:
        raise ValueError(f"{folder} holds no image: pass a folder of TIFF, FITS or other image files")
    return sorted(found, key=lambda path: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", path.name)])


def _planes(folder: Path, part: str | None, flag: str) -> Stored:
    files = [read(path, part, flag) for path in members(folder)]
    if len({file.data.shape for file in files}) > 1:
        raise ValueError(
            f"{folder} holds images of several shapes, so it is not a stack: restore it as a batch, into a folder"
        )
    extras = {name: value for name, value in files[0].extras.items() if name not in ("header", "planes")}
    for name in ("flagged", "weights"):
        own = [file.extras.get(name) for file in files]
        extras[name] = None if any(one is None for one in own) else stacked(own)  # type: ignore[arg-type]
    return dataclasses.replace(
        files[0], data=stacked([file.data for file in files]), axes="Q" + files[0].axes, extras=extras
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Libraries have many ways to fail on a damaged file."""
    try:
        yield
    except (AmbiguousError, ImportError, MemoryError):
        raise
    except UnsupportedError as error:
        raise UnreadableError(f"{path} {error}") from None
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).partition(". ")[0] or type(error).__name__
        if getattr(error, "errno", None) == errno.EINVAL:  # from a seek
            cause = "its header claims more than it holds"
        remedy = "check that it is whole, and of its ending's format"
        raise UnreadableError(f"cannot read {_ome_zarr.url_of(path) or path} ({cause}): {remedy}") from error


def _named_in_errors(path: Path, array: Windowed, window: Window) -> Any:
    with reading(path):
        return array[window]


def read(path: Path, part: str | None = None, flag: str = "") -> Stored:
    """`part` chooses among several images in the file, and `flag` is how the user would give it."""
    if (url := _ome_zarr.url_of(path)) and ".zarr" not in url.lower():
        raise ValueError(f"{url} is remote, but only Zarr stores are read there: download it")
    if not (url or path.exists()):
        raise FileNotFoundError(f"{path} does not exist: check the name")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty: copy or save it again")
    if is_folder(path):
        return _planes(path, part, flag)
    module = _ome_zarr if url else format_of(path)
    try:
        with reading(path):
            image: Stored = module.read(path, part)
    except AmbiguousError as choices:
        cause = f"has no single image {part!r}" if part else "holds several images"
        raise ValueError(f"{path} {cause}: choose with {flag} from {choices}") from None
    data = image.data
    if not (data.shape and all(data.shape)) or data.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {data.dtype} of shape {data.shape}: pass an image of real numbers")
    if math.prod(data.shape) > MAX_VALUES:
        raise ValueError(f"{path} claims shape {data.shape}, above the limit of 2**42 values: check its header")
    values = Lazy(functools.partial(_named_in_errors, path, data), tuple(data.shape), data.dtype)
    return dataclasses.replace(image, data=values, extras={**image.extras, "dtype": data.dtype})


def check_target(path: Path, overwrite: bool) -> None:
    """Before any work."""
    if url := _ome_zarr.url_of(path):
        raise ValueError(f"{url} is remote, so it cannot be replaced atomically: write it locally, and copy it")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written, as its folder does not exist: make the folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise FileExistsError(
            f"{path} is a folder that is not a Zarr store, so it is not replaced: choose another name"
        )


def check_format(path: Path, image: Stored) -> None:
    if path.suffix.lower() == ".fz":
        raise ValueError(f"{path} asks for Rice compression, which loses precision: end the name in .fits or .fits.gz")
    if format_of(path) is _vendors:
        raise ValueError(f"{path} is of a format that is only read: end the name in .ome.tif")
    if hasattr(module := format_of(path), "check"):
        module.check(image)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {path} ({error.strerror or error}): check its disk and folder") from error


def output_name(path: Path) -> str:
    """For an image that is restored into a folder."""
    if is_folder(path):
        return f"{path.resolve().name}.tif"
    return f"{path.stem}.ome.tif" if path.suffix.lower() in (".nd2", ".czi", ".lif") else path.name.removesuffix(".fz")


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    """`record` holds the settings. Whatever fails, `path` is either as it was or complete."""
    module = format_of(path)
    with writing(path):
        if module is _ome_zarr:
            with scratch_beside(path) as draft:
                module.write(draft, image, record)
                replace_folder(draft, path)
        elif path.suffix.lower() == ".gz":
            with scratch_beside(path) as plain, replacing(path) as draft:
                module.write(plain, image, record)
                with plain.open("rb") as source, gzip.open(draft, "wb", 1) as target:
                    shutil.copyfileobj(source, target)
        else:
            with replacing(path) as draft:
                module.write(draft, image, record)
