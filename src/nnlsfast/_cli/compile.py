"""`nnlsfast compile`: compile the kernels that neither the package nor the cache holds for this processor."""

import argparse
import os
import time

from nnlsfast import _precompile
from nnlsfast._backend.cpu import fftw
from nnlsfast._runtime import cache
from nnlsfast._runtime.patterns import PRECISIONS
from nnlsfast._util import checks as check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parts = "the kernels to compile: nnls, deconvolve, or methods for the named methods (default: the first two)"
    parser.add_argument("parts", metavar="PART", nargs="*", help=parts)
    parser.add_argument("--dtype", choices=list(PRECISIONS), help="compile image kernels for this precision only")
    parser.add_argument("--workers", metavar="N", type=int, help="the maximum number of processes")


def run(arguments: argparse.Namespace) -> None:
    """Compile the kernels that are missing, and time the FFT plans of a wheel again on this processor."""
    names = list(_precompile.PARTS)
    workers = check.workers(arguments.workers)
    parts = [check.choice(part, names, "PART") for part in arguments.parts or names[:2]]
    wanted = _precompile.variants(parts, [arguments.dtype] if arguments.dtype else PRECISIONS)
    missing = [variant for variant in wanted if not variant.saved()]
    # A wheel's plans were timed on the processor that built it. Without them, each length is timed at its first use.
    has_foreign_plans = parts != ["nnls"] and cache.read(fftw.SHIPPED_WISDOM, cache.SHIPPED)
    if not missing:
        print(f"all {len(wanted)} kernels of {', '.join(parts)} are already compiled")
    if not (missing or has_foreign_plans):
        return
    folder, start = cache.directory(), time.perf_counter()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the cache {folder} is read-only: set NNLSFAST_CACHE_DIR to a folder of your own")
    if missing:
        print(f"compiling {len(missing)} kernels of {', '.join(parts)} into {folder}", flush=True)
        _precompile.fill_cache(missing, workers)
    if has_foreign_plans:
        print(f"measuring FFT plans for this processor into {folder}", flush=True)
        cache.write(fftw.wisdom_entry(), _precompile.measured_wisdom())
    print(f"done in {time.perf_counter() - start:.0f} s")
