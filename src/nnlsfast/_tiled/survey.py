"""Read a frame once, and keep a few patches that represent all of it."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnlsfast._deconvolve.default import pieces
from nnlsfast._deconvolve.estimate import patches
from nnlsfast._deconvolve.footprint import working_size
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._plan import Slice
from nnlsfast._tiled.layout import Layout
from nnlsfast._util.windows import Window

MAX_SAMPLED = 2**23  # the working size of a frame that is its own sample, and of all patches together
_PATCH_PIXELS = 128**2  # the least that a pilot can restore without its border deciding
_MOST_PATCHES = 64  # which hold enough stars for the PSF in a sparse field


class Sampling(NamedTuple):
    """The shape and the number of the patches to keep."""

    patch: tuple[int, ...]
    patches: int

    @classmethod
    def for_pilot(cls, layout: Layout, most: int) -> "Sampling":
        """Patches that can be restored, and as many as fit in a working size of `most`, which a window does."""
        side = round(_PATCH_PIXELS ** (1 / len(layout.shape)))
        patch = tuple(min(n, max(side, 4 * halo)) for n, halo in zip(layout.window_shape, layout.halo, strict=True))
        return cls(patch, min(max(min(most, MAX_SAMPLED) // working_size(patch, layout.taps), 1), _MOST_PATCHES))

    def region(self, tile: Window) -> Window:
        """A tile, widened where it is thinner than a patch."""
        stops = [max(part.stop, n) for part, n in zip(tile, self.patch, strict=True)]
        axes = zip(tile, stops, self.patch, strict=True)
        return tuple(slice(min(part.start, stop - n), stop) for part, stop, n in axes)


class Sample(NamedTuple):
    """What a survey keeps of a region."""

    patches: list[patches.Patch]
    least: float  # of the data and the background
    bad_pixel_count: int
    digest: str
    slices: tuple[Slice, ...]  # that were corrected
    busiest: Sequence[pieces.Piece]  # on which the PSF is corrected


def digest(frame: Frame) -> str:
    state = hashlib.sha256()
    usable = None if np.all(frame.usable) else frame.usable  # as if the window had been read alone
    for values in (frame.data, frame.background, frame.weights, usable):
        state.update(np.ascontiguousarray(values).data if isinstance(values, np.ndarray) else repr(values).encode())
    if frame.read_noise is not None:
        state.update(np.ascontiguousarray(frame.read_noise).data)
    return state.hexdigest()


def sample(
    frame: Frame, sampling: Sampling, bad_pixel_count: int, content: str, busiest: Sequence[pieces.Piece]
) -> Sample:
    """`content` is the digest of the frame as it was read."""
    least = float(np.fmin.reduce(frame.with_nan(), axis=None, initial=math.inf))
    least = min(least, float(frame.background.min())) if isinstance(frame.background, np.ndarray) else least
    return Sample(patches.sample(frame, *sampling), least, bad_pixel_count, content, frame.slices, busiest)


def merged(samples: Sequence[Sample], sampling: Sampling) -> Sample:
    kept = patches.chosen((patch for one in samples for patch in one.patches), sampling.patches)
    joint = hashlib.sha256("".join(one.digest for one in samples).encode()).hexdigest()
    slices = tuple({own[:2]: own for one in samples for own in one.slices}.values())
    least = min(one.least for one in samples)
    busiest = pieces.merged(piece for one in samples for piece in one.busiest)
    return Sample(kept, least, sum(one.bad_pixel_count for one in samples), joint, slices, busiest)
