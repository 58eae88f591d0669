"""The one check that every command makes before it writes, so that no file of the user's is lost."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

from nnlsfast._util import locks
from nnlsfast.io import _files

REPORT_TITLE = "nnlsfast report"  # in the metadata of a PNG, by which a report is told from an image


def check_outputs(
    written: Sequence[Path], read: Sequence[Path], overwrite: bool | Callable[[Path], bool], work: Sequence[Path] = ()
) -> None:
    """No output may be, hold or lie inside an input or another output. Folders and Zarr stores can hold others.

    The `work` folders are outputs too, but may exist already, since a run resumes from them. `overwrite` may
    differ from file to file.
    """
    members = [one for path in read if _files.is_folder(path) for one in path.iterdir() if _files.has_known_ending(one)]
    inputs = {_identity(path): path for path in (*read, *members)}
    holders = {_identity(folder): path for path in inputs.values() for folder in _folders_of(path)}
    outputs: dict[object, Path] = {}
    for path in (*written, *work):
        if _identity(path) in inputs or _identity(path) in holders:
            raise ValueError(f"{path} is or contains an input, and inputs are never replaced: choose another name")
        if _identity(path) in outputs:
            raise ValueError(f"{path} is also an image of this call: give each output a name of its own")
        outputs[_identity(path)] = path
    for path in outputs.values():
        for folder in map(_identity, _folders_of(path)):
            if folder in inputs:
                raise ValueError(
                    f"{path} lies within an input, {inputs[folder]}, which it would change: choose another place"
                )
            if folder in outputs:
                raise ValueError(f"{path} lies within another output, {outputs[folder]}: choose another place")
    for path in written:
        _files.check_target(path, overwrite(path) if callable(overwrite) else overwrite)


def _identity(path: Path) -> object:
    """Equal for all names of a file, through links and on a disk that ignores case."""
    if not path.exists():
        return path.resolve()
    status = path.stat()
    return status.st_dev, status.st_ino


def _folders_of(path: Path) -> list[Path]:
    """Those that hold the name and, if it is a link, what it points to."""
    parent = path.absolute().parent.resolve() if path.name not in ("", "..") else path.resolve().parent
    return list(dict.fromkeys((parent, *parent.parents, *path.resolve().parents)))


def work_folder(target: Path) -> Path:
    """Where a tiled run keeps its store until it is whole."""
    return target.with_name(f"{target.name}.partial")


def check_work_folder(work: Path, level: str) -> None:
    """It is deleted in the end, so it must hold only a store whose first array is `level`, or the start of one."""
    if not work.exists():
        return
    if work.is_dir() and (work / level / "zarr.json").exists():
        levels = (one for one in work.iterdir() if not (one.name.startswith("zarr.") or one.suffix == locks.ENDING))
        is_ours = all(one.name.isdecimal() and one.is_dir() for one in levels)
    else:
        others = (one for one in work.rglob("*") if one != work / level and one.suffix != locks.ENDING)
        is_ours = work.is_dir() and all(one.match("zarr.*.partial") for one in others)
        is_ours &= not (work / level).is_file()
    if not is_ours:
        raise FileExistsError(f"{work} is needed for the run, but holds other files: move it, or choose another name")


def check_report_flag(words: Sequence[str]) -> None:
    """`--report` may stand alone, so the word after it may be an image that the user means to restore."""
    for flag, word in itertools.pairwise(words):
        if flag == "--report" and (path := Path(word)).exists() and _files.has_known_ending(path):
            if path.is_file():
                with path.open("rb") as file:
                    if REPORT_TITLE.encode() in file.read(1024):
                        continue
            raise ValueError(
                f"--report would replace {word}, which may be an image to restore: put --report after the images, "
                f"or write --report={word} if that is meant"
            )
