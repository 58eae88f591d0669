"""Compile the kernels of the list ahead of time, on all processors: into a wheel, or into the user's cache."""

import gc
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from nnlsfast import _kernels
from nnlsfast._runtime import cache, processors
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.machine import available_threads
from nnlsfast._runtime.processors import Processor

_MOST_PROCESSES = 8  # each takes about half a GB
_IN_A_ROW = 4  # variants that one process takes, since those of a kernel share formulas


def fill_package(folder: str) -> None:
    """Only x86-64 has levels that are known beforehand. Elsewhere kernels are compiled when they are first used."""
    _fill(Path(folder), _kernels.variants() if processors.is_x86() else [], list(processors.LEVELS), None)


def fill_cache(missing: Sequence[Variant], workers: int | None) -> None:
    _fill(cache.directory(), missing, [processors.host()], workers)


def _fill(folder: Path, variants: Sequence[Variant], targets: list[Processor], workers: int | None) -> None:
    # A closure does not pickle, so the processes find each variant by its place in the list.
    places = {variant: k for k, variant in enumerate(_kernels.variants())}
    count = min(available_threads(workers), _MOST_PROCESSES)
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        codes = pool.map(_compile, map(places.get, variants), [targets] * len(variants), chunksize=_IN_A_ROW)
        for variant, own in zip(variants, codes, strict=True):
            for target, code in zip(targets, own, strict=True):
                cache.save(folder / variant.entry(target), code)


def _compile(place: int, targets: list[Processor]) -> list[bytes]:
    codes = _kernels.variants()[place].compile(targets)
    gc.freeze()  # Numba keeps millions of objects, and searching them for cycles would take half of the time
    return codes
