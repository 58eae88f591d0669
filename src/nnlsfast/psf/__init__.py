"""Functions that compute, measure and repair point-spread functions (PSFs).

Every PSF sums to 1, and has its centre at index `shape // 2`. Lengths are in pixels, unless a function says otherwise.
"""

from nnlsfast.psf._estimate import estimate
from nnlsfast.psf._grid import grid
from nnlsfast.psf._measure import measure
from nnlsfast.psf._microscope import confocal, light_sheet, two_photon, widefield
from nnlsfast.psf._models import airy, gaussian, moffat, motion
from nnlsfast.psf._repair import recenter
from nnlsfast.psf._resample import oversampled, resample

__all__ = [
    "airy",
    "confocal",
    "estimate",
    "gaussian",
    "grid",
    "light_sheet",
    "measure",
    "moffat",
    "motion",
    "oversampled",
    "recenter",
    "resample",
    "two_photon",
    "widefield",
]
