"""Replace a file atomically, so that a reader never sees a partial file."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a free name on the same disk, and remove whatever is left there."""
    # The name keeps its ending, from which writers choose the format.
    scratch = path.with_name(f".{secrets.token_hex(4)}-{path.name[-60:]}")
    try:
        yield scratch
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch, ignore_errors=True)
        else:
            scratch.unlink(missing_ok=True)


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
