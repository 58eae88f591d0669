"""Point-spread functions. Each sums to 1 and has its centre at `shape // 2`; lengths are in pixels, unless said."""

from nnlsfast.psf._measure import measure
from nnlsfast.psf._microscope import confocal, widefield
from nnlsfast.psf._models import airy, gaussian, moffat, motion
from nnlsfast.psf._repair import recenter

__all__ = ["airy", "confocal", "gaussian", "measure", "moffat", "motion", "recenter", "widefield"]
