"""What the earlier runs of a batch have done, in a hidden folder among its outputs."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from nnlsfast._cli import digests
from nnlsfast._util.atomic import remove_leftovers, replacing
from nnlsfast._util.locks import only_writer
from nnlsfast.io import _files

_BEGUN = "begun"  # in place of the digest of an output that a run was writing


class Ledger:
    """Values by their key. Each change is a line that is appended, so a run that is killed loses at most the last."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self.folder = out / ".nnlsfast"
        self._path = self.folder / "ledger.jsonl"
        self._values: dict[str, Any] = {}
        self._file: TextIO | None = None
        self._read()

    def _read(self) -> None:
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with suppress(ValueError):  # it was cut short
                self._values.update(json.loads(line))

    @contextmanager
    def opened(self) -> Iterator[None]:
        """For changes, by one run at a time."""
        with _files.writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        with only_writer(self._out, self.folder / "lock"):
            self._read()
            with _files.writing(self._path), replacing(self._path) as draft:
                draft.write_text(json.dumps(self._values) + "\n")
            with self._path.open("a") as self._file:
                yield

    def get(self, key: str) -> Any:
        return self._values.get(key)

    def put(self, key: str, value: Any) -> None:
        self._values[key] = value
        if self._file:
            with _files.writing(self._path):
                print(json.dumps({key: value}), file=self._file, flush=True)

    def digest(self, path: Path) -> str:
        """A file is read again only if its size or its times have changed."""
        key = f"digest of {self._name(path)}"
        status = digests.of_status(path)
        if (self.get(key) or [None])[0] != status:
            self.put(key, [status, digests.of_content(path)])
        return self.get(key)[1]

    def owns(self, path: Path) -> bool:
        """Whether a batch wrote it, and nobody has changed it since."""
        written = self._written(path)
        return written is not None and written in (_BEGUN, self.digest(path))

    @contextmanager
    def writing(self, paths: Sequence[Path]) -> Iterator[None]:
        """A file that an error leaves as it was keeps its owner."""
        before = [(self._written(path), digests.of_status(path)) for path in paths]
        for path, (written, _) in zip(paths, before, strict=True):
            if written == _BEGUN:
                remove_leftovers(path)
            self.put(f"output {self._name(path)}", _BEGUN)
        try:
            yield
        finally:
            for path, (written, status) in zip(paths, before, strict=True):
                is_new = digests.of_status(path) != status
                self.put(f"output {self._name(path)}", self.digest(path) if is_new else written)

    def _written(self, path: Path) -> str | None:
        return self.get(f"output {self._name(path)}")

    def _name(self, path: Path) -> str:
        """It stays the same if the folder of outputs is moved."""
        path, out = Path(os.path.abspath(path)), Path(os.path.abspath(self._out))
        return str(path.relative_to(out) if path.is_relative_to(out) else path)
