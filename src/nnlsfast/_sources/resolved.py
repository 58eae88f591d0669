"""Notice peaks that share one size, which is too wide for points. The PSF is then too narrow, or they are resolved."""

import numpy as np

from nnlsfast._sources.finder import PROMINENT, Peaks

_FLATTEST, _SHARPEST = 0.3, 0.85  # the curvatures, over a point's, of objects from 2.5 to 1.2 times the PSF's width
_SPREAD = 0.1  # of their curvature: the difference between them that sampling and a real PSF's variation explain
_SAME = 2.0  # standard deviations, within which two curvatures agree
_MOST = 0.7  # of the prominent peaks, which must agree: knots and galaxies do not
_FEWEST = 20  # since a dozen knots of a real cell can agree by chance


def count_resolved(peaks: Peaks, points: int) -> int:
    """Their number, or 0 unless they are most of the prominent peaks, and twice as many as the `points` found."""
    peaks = peaks.where((peaks.snr > PROMINENT) & (peaks.borders == 0))
    least = max(_FEWEST, _MOST * len(peaks.flux), 2 * points)
    if len(peaks.flux) < least:
        return 0
    usual = np.median(peaks.curvatures, axis=0)
    spread = np.hypot(_SPREAD * usual, (peaks.noise / peaks.flux)[:, None] / 2)
    count = int(np.count_nonzero((np.abs(peaks.curvatures - usual) < _SAME * spread).all(axis=1)))
    return count if count >= least and _FLATTEST < usual[0] < _SHARPEST else 0
