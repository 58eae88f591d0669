"""`nnlsfast deconvolve` into a folder. Each run does only what earlier ones have left to do."""

import argparse
import csv
import io
import os
import shlex
import time
import warnings
from pathlib import Path
from typing import Any

from nnlsfast._cli import digests, inputs, job, output, settings_file, summary
from nnlsfast._cli.cameras import Cameras
from nnlsfast._cli.ledger import Ledger
from nnlsfast._util.atomic import replacing
from nnlsfast._version import __version__
from nnlsfast.io import _catalogue, _files

_FORMULA = tuple("=+-@#\t\r")  # a cell that starts with one of these is not text to a spreadsheet or to Astropy


class Batch:
    """Restores the `images` of a command, and writes their summary, their catalogue and its settings."""

    def __init__(self, images: list[Path], psf_files: list[Path], arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._out = Path(arguments.output)
        self._job = job.Job(psf_files, arguments)
        self._targets = _targets(images, arguments)
        self._flags = settings_file.flags_of(arguments, psf_files)
        self._ledger = Ledger(self._out)
        self._summary = self._out / "summary.csv"
        self._settings = [self._out / "settings.toml"]
        if arguments.settings and self._settings[0].exists() and arguments.settings.samefile(self._settings[0]):
            self._settings = []  # it is an input
        read = [*psf_files, *inputs.field_files(arguments)]
        written = [path for target in self._targets.values() for path in job.outputs(target, arguments)]
        written += [self._summary, *self._settings]
        work = [*job.work_folders(list(self._targets.values()), arguments), self._ledger.folder]
        job.check_outputs(written, [*images, *read], arguments, work, self._ledger.owns)
        # A file counts by what it holds, wherever it lies.
        flags = settings_file.flags_of(arguments, psf_files, self._ledger.digest)
        self._key = digests.of_text([__version__, flags])
        self._cameras = None
        if len(images) > 1 and not (job.is_tiled(arguments) or arguments.plan or arguments.grid):
            camera = {name: getattr(arguments, name) for name in ("electrons_per_count", "workers")}
            self._cameras = Cameras(images, self._job.gather, camera, self._ledger, self._key)

    def run(self) -> None:
        rows = {path: {"status": "not reached"} for path in self._targets}
        with self._ledger.opened():
            for path in self._settings:
                self._write(path, settings_file.as_toml(self._flags))
            try:
                for path in self._targets:
                    rows[path] = self._row(path)
            finally:
                self._write(self._summary, _as_csv([{"file": _as_cell(path), **row} for path, row in rows.items()]))
            failed = [path for path, row in rows.items() if row["status"] == "failed"]
            if self._arguments.catalog and len(failed) < len(rows):
                self._write_catalogue([path for path in rows if path not in failed])
        doubtful = sum(row["status"] == "doubtful" for row in rows.values())
        output.tell(self._arguments, f"{self._summary}: {len(rows)} images, {doubtful} doubtful, {len(failed)} failed")
        if failed:
            names = ", ".join(path.name for path in failed)
            raise ValueError(
                f"{len(failed)} of {len(rows)} images are not restored: {names}. Mend or remove them, and run the same "
                "command again, which does only those"
            )

    def _row(self, path: Path) -> dict[str, Any]:
        """Of the summary. The image is restored unless that has been done in this way."""
        target = self._targets[path]
        ledger = self._ledger
        outputs = [*job.outputs(target, self._arguments), *[self._table(path)] * bool(self._arguments.catalog)]
        try:
            with _files.reading(path):
                asked = [self._key, ledger.digest(path)]
            done = ledger.get(key := f"image {target.name}")
            if done and done["asked"] == asked and self._are_whole(outputs, done["outputs"]):
                output.tell(self._arguments, f"{target} is up to date")
                return done["row"]
            with ledger.writing(outputs):
                row = self._restore(path, target)
                ledger.put(key, {"asked": asked, "outputs": list(map(ledger.digest, outputs)), "row": row})
        except (ValueError, FileNotFoundError, MemoryError, ArithmeticError) as error:
            output.say("error", error)
            return {"status": "failed", "message": f"error: {error}"}
        return row

    def _are_whole(self, outputs: list[Path], written: list[str]) -> bool:
        """A report or a table that an earlier run left may be of another result."""
        return all(self._ledger.digest(path) in written for path in outputs)

    def _restore(self, path: Path, target: Path) -> dict[str, Any]:
        start = time.perf_counter()
        command = shlex.join(
            ["nnlsfast", "deconvolve", str(path), "-o", str(target), *settings_file.as_words(self._flags)]
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            given = self._job.gather(path)
            self._job.check(path, given, target)
            plan = self._cameras.plan_for(path, given) if self._cameras else None
            record, table = self._job.restore(path, given, target, command, plan)
        said = list(
            dict.fromkeys(str(one.message) for one in caught if not issubclass(one.category, DeprecationWarning))
        )
        for message in said:
            output.say("warning", f"{path}: {message}")
        if table is not None:
            _catalogue.write(self._table(path), table, {})
        status = "doubtful" if record.get("doubts") else "ok"
        message = " ".join(f"warning: {one}." for one in said)
        return {
            "status": status,
            **summary.figures(record),
            "seconds": f"{time.perf_counter() - start:.2f}",
            "message": message,
        }

    def _table(self, path: Path) -> Path:
        return self._ledger.folder / f"{digests.of_text(self._targets[path].name)[:16]}.ecsv"

    def _write_catalogue(self, images: list[Path]) -> None:
        table = _catalogue.joined({_as_cell(path): self._table(path) for path in images})
        with self._ledger.writing([self._arguments.catalog]):
            _catalogue.write(self._arguments.catalog, table, {"version": __version__, "settings": self._flags})

    def _write(self, path: Path, text: str) -> None:
        with self._ledger.writing([path]), _files.writing(path), replacing(path) as draft:
            draft.write_text(text, "utf-8", "backslashreplace", newline="")


def _as_cell(path: Path) -> str:
    return os.path.join(".", path) if str(path).startswith(_FORMULA) else str(path)


def _as_csv(rows: list[dict[str, Any]]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), ["file", "status", *summary.FIGURES, "seconds", "message"])
    writer.writeheader()
    writer.writerows({name: " ".join(str(cell).splitlines()) for name, cell in row.items()} for row in rows)
    return text.getvalue()


def _targets(images: list[Path], arguments: argparse.Namespace) -> dict[Path, Path]:
    out = Path(arguments.output)
    if out.suffix and not (out.is_dir() or arguments.output.endswith(("/", "\\"))):
        raise ValueError(f"-o {out} is one file, but there are {len(images)} images: pass a folder, ending in /")
    if arguments.report and len(images) > 1:
        raise ValueError("--report FILE is one file, but there are several images: pass --report alone")
    targets = [out / _files.output_name(path) for path in images]
    if len(set(targets)) < len(targets):
        raise ValueError(
            f"two images have the same name, so one would replace the other in {out}: restore them in two calls"
        )
    if any(folder.is_dir() and out.exists() and out.samefile(folder) for folder in arguments.files):
        raise ValueError(f"-o {out} is an input, and inputs are never replaced: choose another folder")
    with _files.writing(out):
        out.mkdir(parents=True, exist_ok=True)
    return dict(zip(images, targets, strict=True))
