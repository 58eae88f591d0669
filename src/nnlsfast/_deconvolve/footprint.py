"""Estimate the memory that a restoration needs, so that tiles can be sized and a large image refused early."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.geometry import fast_size
from nnlsfast._operators.halo_split import HALO_ERROR, choose_split
from nnlsfast._operators.psf_grid import PsfGrid, each

# Arrays of the working size: the solver's, the stopping rule's, the frame, its weights and the result.
_ARRAYS = 20
_MORE_TO_RESTART, _MORE_FOR_PENALTY, _MORE_FOR_SOURCES = 8, 3, 6


def working_size(shape: Sequence[int], taps: Sequence[int]) -> int:
    return math.prod(fast_size(n + k - 1) for n, k in zip(shape, taps, strict=True))


def padding(psf: Any, shape: Sequence[int], settings: ImageSettings) -> tuple[int, ...]:
    """The shape of the part of a user's PSF that is convolved at full resolution."""
    if not settings.splits or psf.ndim != len(shape):
        return psf.shape
    psfs = list(each(psf)) if isinstance(psf, PsfGrid) else [np.asarray(psf, float)]
    split = choose_split(psfs, [k // 2 for k in psf.shape], shape, "free", HALO_ERROR)
    return tuple(min(2 * r + 1, k) for r, k in zip(split.radii, psf.shape, strict=True)) if split else psf.shape


def bytes_per_element(settings: ImageSettings, dtype: np.dtype[Any], axes: int, psf: Any = None) -> int:
    """For each element of the working size. Only the FFT's scratch for one very long line can exceed it."""
    patches = 3 + 2 ** sum(n > 1 for n in psf.psfs.shape[:axes]) * 3 // 2 if isinstance(psf, PsfGrid) else 0
    restarts = not settings.is_default and (settings.method._back_projects or not settings.method.monotone)
    more = _MORE_FOR_PENALTY * len(settings.penalties) + _MORE_FOR_SOURCES * (settings.sources is not None)
    return dtype.itemsize * (patches + _ARRAYS + _MORE_TO_RESTART * restarts + more)


def in_words(size: float) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 1000 * 2**20 else f"{size / 2**20:.3g} MiB"
