"""Keep two runs from writing one folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

ENDING = ".nnlsfast-lock"


@contextmanager
def only_writer(folder: Path, lock: Path | None = None) -> Iterator[None]:
    """By default the `lock` lies beside the folder, which need not exist. It is freed if the process is killed."""
    import filelock  # not sooner, since it loads asyncio

    folder = folder.resolve()
    lock = lock or folder.with_name(f".{folder.name}{ENDING}")
    try:
        held = filelock.FileLock(lock).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"another run is writing into {folder}: wait for it, or choose another place") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            lock.unlink()
        held.lock.release()
