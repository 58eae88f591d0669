"""Point-spread functions. Each sums to 1 and has its centre at `shape // 2`; lengths are in pixels."""

from nnlsfast.psf._models import airy, gaussian, moffat, motion
from nnlsfast.psf._repair import recenter

__all__ = ["airy", "gaussian", "moffat", "motion", "recenter"]
