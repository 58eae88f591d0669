"""Replace a file atomically, so that a reader never sees a partial file."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_TOKEN_BYTES = 4
_KEPT_OF_NAME = 60  # characters, so that the name of a draft is never too long


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a free name on the same disk, and remove whatever is left there."""
    # The name keeps its ending, from which writers choose the format.
    scratch = path.with_name(f".{secrets.token_hex(_TOKEN_BYTES)}-{path.name[-_KEPT_OF_NAME:]}")
    try:
        yield scratch
    finally:
        _remove(scratch)


def remove_leftovers(path: Path) -> None:
    """The drafts of a process that was killed while it wrote `path`. No other may be writing it."""
    for draft in path.parent.glob(f".{'[0-9a-f]' * 2 * _TOKEN_BYTES}-{glob.escape(path.name[-_KEPT_OF_NAME:])}"):
        _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block succeeds."""
    with scratch_beside(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def replace_folder(draft: Path, path: Path) -> None:
    """Two folders cannot swap in one step, so the old one stands aside, whole, until the new one is in place."""
    with scratch_beside(path) as old:
        try:
            if path.exists():
                shutil.copymode(path, draft)
                path.rename(old)
            draft.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
