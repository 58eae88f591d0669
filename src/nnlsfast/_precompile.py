"""Compile the kernels of the list ahead of time, on all processors: into a wheel, or into the user's cache."""

import gc
import multiprocessing
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from nnlsfast import _kernels
from nnlsfast._backend.cpu import fftw
from nnlsfast._backend.cpu.fft import column_plans
from nnlsfast._operators.geometry import fast_size
from nnlsfast._runtime import cache, processors
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.machine import available_threads
from nnlsfast._runtime.processors import Processor

_MAX_PROCESSES = 8  # each takes about half a GB
_LONGEST_TRANSFORM = 2200  # beyond it, a restoration takes longer than the measuring
_IN_A_ROW = 4  # variants that one process takes, since those of a kernel share formulas


def fill_package(folder: str) -> None:
    """Only x86-64 has levels that are known beforehand. Elsewhere kernels are compiled when they are first used."""
    if processors.is_x86():
        with tempfile.TemporaryDirectory() as empty, _processes(None, empty) as pool:
            _fill(Path(folder), _kernels.variants(), list(processors.LEVELS), pool)
        cache.save(Path(folder, fftw.SHIPPED_WISDOM), measured_wisdom())


def measured_wisdom() -> bytes:
    """In a new process that knows no earlier plans, and with nothing of ours running beside it."""
    with tempfile.TemporaryDirectory() as empty, _processes(1, empty) as pool:
        return pool.submit(_measure_transforms, empty).result()


def fill_cache(missing: Sequence[Variant], workers: int | None) -> None:
    with _processes(workers, str(cache.directory())) as pool:
        _fill(cache.directory(), missing, [processors.host()], pool)


def _processes(workers: int | None, cache_folder: str) -> ProcessPoolExecutor:
    count = min(available_threads(workers), _MAX_PROCESSES)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _use_cache, (cache_folder,))


def _use_cache(folder: str) -> None:
    os.environ["NNLSFAST_CACHE_DIR"] = folder


def _fill(folder: Path, variants: Sequence[Variant], targets: list[Processor], pool: ProcessPoolExecutor) -> None:
    # A closure does not pickle, so the processes find each variant by its place in the list.
    places = {variant: k for k, variant in enumerate(_kernels.variants())}
    codes = pool.map(_compile, [places[one] for one in variants], [targets] * len(variants), chunksize=_IN_A_ROW)
    for variant, own in zip(variants, codes, strict=True):
        for target, code in zip(targets, own, strict=True):
            cache.save(folder / variant.entry(target), code)


def _measure_transforms(empty: str) -> bytes:
    """FFTW's plans for the lengths to which arrays are padded. Measuring takes longer than most restorations."""
    cache.SHIPPED = Path(empty)
    for length in sorted({fast_size(least) for least in range(1, _LONGEST_TRANSFORM)}):
        for dtype in map(np.dtype, _kernels.PRECISIONS):
            fftw.row_plans(length, dtype, True)
            column_plans(length, dtype, True)
    return fftw.wisdom()


def _compile(place: int, targets: list[Processor]) -> list[bytes]:
    codes = _kernels.variants()[place].compile(targets)
    gc.freeze()  # Numba keeps millions of objects, and searching them for cycles would take half of the time
    return codes
