"""Keep two runs from writing one folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

ENDING = ".nnlsfast-lock"


@contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """The lock is a file beside the folder, which need not exist. The system frees it if the process is killed."""
    folder = folder.resolve()
    lock = folder.with_name(f".{folder.name}{ENDING}")
    try:
        held = filelock.FileLock(lock).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another run is writing {folder}: wait for it, or choose another place") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            lock.unlink()
        held.lock.release()
