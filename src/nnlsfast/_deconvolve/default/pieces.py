"""Choose the pieces of a frame on which its PSF is corrected. Its tiles together find the same ones as the whole."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.psf_core import core_of
from nnlsfast._util.symmetry import even_starts
from nnlsfast._util.windows import Window
from nnlsfast.psf._spectrum import scatters, window_shape

_MAX_PIXELS = 2**17  # that stand for a frame, which bounds the cost of the search for point sources


class Piece(NamedTuple):
    """`scatter` says how much it varies."""

    scatter: float
    frame: Frame


class Candidates(NamedTuple):
    """The windows of a `shape` that have these `starts` along the axes of the whole frame."""

    shape: tuple[int, ...]
    starts: list[NDArray[Any]]

    @classmethod
    def of(cls, whole: tuple[int, ...], psf: CleanPsf) -> "Candidates":
        """A small frame is its only one."""
        shape = whole if math.prod(whole) <= _MAX_PIXELS else window_shape(whole, core_of(psf.values)[0])
        return cls(shape, [even_starts(n, k) for n, k in zip(whole, shape, strict=True)])

    @property
    def wanted(self) -> int:
        return _wanted(self.shape)

    def centred_in(self, tile: Window) -> "Candidates":
        axes = zip(self.starts, self.shape, tile, strict=True)
        return self._replace(starts=[own[(own + k // 2 >= t.start) & (own + k // 2 < t.stop)] for own, k, t in axes])

    def with_them(self, region: Window) -> Window:
        """The least window that holds a region and all of them."""
        if not all(map(len, self.starts)):
            return region
        axes = zip(self.starts, self.shape, region, strict=True)
        return tuple(slice(min(r.start, int(own[0])), max(r.stop, int(own[-1]) + k)) for own, k, r in axes)

    def busiest(self, frame: Frame) -> list[Piece]:
        """From a window of the whole frame that holds all of them."""
        starts = [own - first for own, first in zip(self.starts, frame.corner, strict=True)]
        found = sorted(scatters(frame.light(), self.shape, starts), key=lambda one: -one[0])
        return [Piece(scatter, frame.window(window)) for scatter, window in found[: self.wanted]]


def _wanted(shape: tuple[int, ...]) -> int:
    return max(_MAX_PIXELS // math.prod(shape), 1)


def pieces_of(frame: Frame) -> list[Frame]:
    """A small frame, or the parts of a large one that vary most."""
    candidates = Candidates.of(frame.shape, frame.psf)
    if candidates.shape == frame.shape:
        return [frame]
    starts = [own + first for own, first in zip(candidates.starts, frame.corner, strict=True)]
    return [piece.frame for piece in candidates._replace(starts=starts).busiest(frame)]


def merged(pieces: Iterable[Piece]) -> list[Piece]:
    """Those of the whole frame, from those of its tiles."""
    found = sorted(pieces, key=lambda one: (-one.scatter, one.frame.corner))
    return found and found[: _wanted(found[0].frame.shape)]
