"""A PSF for each channel of a file, from the image alone."""

import numpy as np

from nnlsfast._deconvolve import blind
from nnlsfast._deconvolve.estimate.patches import spread_over
from nnlsfast._util.windows import Transposed, middle
from nnlsfast.psf._estimate import MAX_PIXELS, bounded
from nnlsfast.psf._models import Psf

_MAX_READ = 4 * MAX_PIXELS  # of the middle of a frame, since the whole may not fit in memory


def estimated_psfs(image: Transposed, axes: int, channel_axis: int | None, name: str) -> tuple[list[Psf], list[str]]:
    """With a note on each. The frames are the last so many `axes`."""
    outer, shape = image.shape[:-axes], image.shape[-axes:]
    window = middle(shape, bounded(shape, _MAX_READ))
    channels: dict[int, list[tuple[int, ...]]] = {}
    for index in np.ndindex(*outer):
        channels.setdefault(0 if channel_axis is None else index[channel_axis], []).append(index)

    def read(index: tuple[int, ...]) -> np.ndarray:
        return image[(*(slice(k, k + 1) for k in index), *window)][(0,) * len(outer)]

    try:
        return blind.psfs_from(map(read, spread_over(frames)) for frames in channels.values())
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
