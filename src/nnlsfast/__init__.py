"""Fast non-negative least squares and image deconvolution."""

from nnlsfast import problems, psf
from nnlsfast._deconvolve import deconvolve
from nnlsfast._denoise import denoise
from nnlsfast._methods.catalogue import methods
from nnlsfast._nnls import nnls, nnls_batch
from nnlsfast._operators.convolution import Convolution
from nnlsfast._result import Result
from nnlsfast._richardson_lucy import richardson_lucy
from nnlsfast._solver import Solver, solve
from nnlsfast._stopping import GCV, Discrepancy, ProjectedGradient, RelativeChange, Whiteness
from nnlsfast._terms.penalties import L1, EdgePreserving, Tikhonov
from nnlsfast._tiled import deconvolve_tiled
from nnlsfast._version import __version__

__all__ = [
    "GCV",
    "L1",
    "Convolution",
    "Discrepancy",
    "EdgePreserving",
    "ProjectedGradient",
    "RelativeChange",
    "Result",
    "Solver",
    "Tikhonov",
    "Whiteness",
    "__version__",
    "deconvolve",
    "deconvolve_tiled",
    "denoise",
    "methods",
    "nnls",
    "nnls_batch",
    "problems",
    "psf",
    "richardson_lucy",
    "solve",
]
