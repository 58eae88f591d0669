"""A PSF for each channel of an image that came without one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.estimate import inspected, patches
from nnlsfast._deconvolve.frames import Frame, ImageStack, unpacked
from nnlsfast._deconvolve.optics import prepared
from nnlsfast._deconvolve.report import check_blank
from nnlsfast._util import checks as check
from nnlsfast.psf import gaussian
from nnlsfast.psf._estimate import MAX_PIXELS, Estimate, bounded, estimated
from nnlsfast.psf._models import Psf
from nnlsfast.psf._spectrum import busiest

_PROVISIONAL = 1.0  # pixels: the sigma under which defects are sought, since they would hide the blur


def psfs_of(image: Any, fields: Mapping[str, Any], workers: int | None) -> tuple[Any, list[str]]:
    """The `psf` for `deconvolve`, with notes on it. `fields` are the other arguments of an `ImageStack`."""
    shape = check.not_empty(check.real_array(unpacked(image, None, 1.0)[0], "image"), "image").shape
    has_channels = fields["channel_axis"] is not None
    looks_coloured = not has_channels and len(shape) > 2 and shape[-1] in (3, 4) and shape[-2] > 4
    axes = 2 if looks_coloured else max(min(len(shape) - has_channels, 3), 1)  # the stack then asks about colours
    stack = ImageStack(image, np.ones((1,) * axes), **fields)
    channels = ((stack.frame(index).light() for index in patches.spread_over(frames)) for frames in stack.series())
    psfs, notes = psfs_from(channels, stack.finds_bad_pixels, workers)
    return psfs if has_channels else psfs[0], notes


def psfs_from(
    channels: Iterable[Iterable[NDArray[Any]]], finds_bad_pixels: bool = True, workers: int | None = None
) -> tuple[list[Psf], list[str]]:
    """From some frames of each channel. If a first of three axes shows no blur, it indexes frames, and is left out."""
    parts = [_busiest_part(frames) for frames in channels]
    check_blank([()] * all(part is None for part in parts), 1)
    axes = next(part.ndim for part in parts if part is not None)
    found = [
        Estimate(np.ones((1,) * axes), 0) if part is None else _estimate(part, finds_bad_pixels, workers)
        for part in parts
    ]
    if axes == 3 and all(len(one.psf) == 1 for one in found):
        found = [one._replace(psf=one.psf[0]) for one in found]
    return [one.psf for one in found], [f"channel {k}: " * (len(found) > 1) + str(one) for k, one in enumerate(found)]


def _busiest_part(frames: Iterable[NDArray[Any]]) -> NDArray[Any] | None:
    """None if all the frames are blank."""
    best: list[NDArray[Any]] = []
    for frame in frames:
        candidates = [*best, frame]
        best = [
            candidates[k][window].copy() for k, window in busiest(candidates, bounded(frame.shape, MAX_PIXELS), 1, 1)
        ]
    return best[0] if best else None


def _estimate(data: NDArray[Any], finds_bad_pixels: bool, workers: int | None) -> Estimate:
    # Planes may be the frames of a series, which are free to differ.
    sigmas = [_PROVISIONAL] * min(data.ndim, 2)
    psf = prepared(gaussian(sigmas)[(None,) * (data.ndim - len(sigmas))], data.shape)
    frame = Frame.of((), data, psf, 0.0, 1.0, None)
    return estimated((inspected(frame, workers) if finds_bad_pixels else frame).light())
