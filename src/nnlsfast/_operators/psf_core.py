"""The width and the centre of a PSF's core."""

import math

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.geometry import profile
from nnlsfast._util.memo import once_per_array

Psf = NDArray[np.float64]

FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in its sigma
_FAINT = 1e-3  # of the peak's energy: wings below it would outweigh the core in a second moment


@once_per_array
def core_of(psf: Psf) -> tuple[Psf, Psf]:
    """Along each axis, the sigma of a Gaussian that is as sharp as the PSF, and where its energy is centred."""
    energy, sigmas, centres = np.square(psf), np.zeros(psf.ndim), np.zeros(psf.ndim)
    for axis, n in enumerate(psf.shape):
        shares = profile(energy, axis) / energy.sum()
        offsets = np.arange(n) - n // 2
        centres[axis] = np.sum(shares * offsets)
        # The second moment overrates wide wings, and the peak's height a flat top.
        moment = math.sqrt(2 * np.sum(shares * (offsets - centres[axis]) ** 2))
        sigmas[axis] = min(moment, 1 / shares.max() / math.sqrt(math.pi))
    return sigmas, centres


@once_per_array
def covariance_of(psf: Psf) -> Psf:
    """That of a Gaussian like the core, over three axes. A pixel's own extent keeps it regular, even for a streak."""
    energy = np.square(psf.reshape((1,) * (3 - psf.ndim) + psf.shape))
    pixels = np.nonzero(energy > _FAINT * energy.max())
    return 2 * np.cov(pixels, aweights=energy[pixels], ddof=0) + np.eye(3) / 12
