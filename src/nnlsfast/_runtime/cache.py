"""The on-disk cache of compiled kernels and FFTW wisdom.

An entry is one checksummed file, replaced atomically. Whatever goes wrong is a miss, so a missing,
read-only, corrupt or concurrently written cache costs time only.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nnlsfast._util.atomic import replacing

SHIPPED = Path(__file__).parents[1] / "_compiled"  # read-only: a wheel's build fills it, and a checkout has none
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 10.0  # seconds: the process that holds a lock may be suspended


def directory() -> Path:
    import platformdirs  # not sooner, since a wheel's first call needs no cache

    return Path(os.environ.get("NNLSFAST_CACHE_DIR") or platformdirs.user_cache_dir("nnlsfast", False, opinion=False))


def _made_directory() -> Path:
    path = directory()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def read(name: str, folder: Path | None = None) -> bytes | None:
    """From the user's cache, unless another `folder` is given."""
    try:
        content = ((folder or directory()) / name).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


def save(path: Path, payload: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)


def write(name: str, payload: bytes) -> None:
    """Into the user's cache, if that can be done."""
    with suppress(OSError, RuntimeError):
        save(_made_directory() / name, payload)


@contextmanager
def locked(name: str) -> Iterator[None]:
    """Keep other processes from working on an entry, where the system can lock files."""
    import filelock  # not sooner, since it loads asyncio

    with ExitStack() as held:
        with suppress(OSError, RuntimeError, NotImplementedError):  # a timeout is an OSError
            held.enter_context(filelock.FileLock(_made_directory() / f"{name}.lock", _LONGEST_WAIT))
        yield
