"""What a file or a folder holds, as a short text."""

import hashlib
from pathlib import Path


def _files_of(path: Path) -> list[Path]:
    return sorted(one for one in path.rglob("*") if one.is_file()) if path.is_dir() else [path] * path.is_file()


def of_content(path: Path) -> str:
    """Its SHA-256, as `sha256sum` gives it for a file. It is empty if there is no such file, as for a URL."""
    if path.is_dir():
        return of_text([(str(one.relative_to(path)), of_content(one)) for one in _files_of(path)])
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def of_status(path: Path) -> str:
    """It changes whenever the content may have, and needs no reading."""
    statuses = ((one.name, one.stat()) for one in _files_of(path))
    return of_text([(name, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for name, own in statuses])


def of_text(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
