"""Fast non-negative least squares and image deconvolution."""

import importlib as _importlib
import typing as _typing

from nnlsfast import problems, psf
from nnlsfast._deconvolve.denoise import denoise
from nnlsfast._deconvolve.richardson_lucy import richardson_lucy
from nnlsfast._deconvolve.views import deconvolve_views
from nnlsfast._images import deconvolve, estimate
from nnlsfast._nnls import NNLS, ChiSquare, LCurve, nnls, nnls_batch
from nnlsfast._plan import Plan
from nnlsfast._solve.methods.registry import methods
from nnlsfast._solve.result import Result
from nnlsfast._solve.solver import Solver, solve
from nnlsfast._solve.stopping import GCV, Discrepancy, ProjectedGradient, RelativeChange, Whiteness
from nnlsfast._stored import pickles as _pickles
from nnlsfast._terms.penalties import L1, EdgePreserving, Roughness, Tikhonov
from nnlsfast._tiled import deconvolve_tiled, tiled_sources
from nnlsfast._version import __version__

if _typing.TYPE_CHECKING:
    from nnlsfast import extend, io
    from nnlsfast._operators.convolution import Convolution

__all__ = [
    "GCV",
    "L1",
    "NNLS",
    "ChiSquare",
    "Convolution",
    "Discrepancy",
    "EdgePreserving",
    "LCurve",
    "Plan",
    "ProjectedGradient",
    "RelativeChange",
    "Result",
    "Roughness",
    "Solver",
    "Tikhonov",
    "Whiteness",
    "__version__",
    "deconvolve",
    "deconvolve_tiled",
    "deconvolve_views",
    "denoise",
    "estimate",
    "extend",
    "io",
    "methods",
    "nnls",
    "nnls_batch",
    "problems",
    "psf",
    "richardson_lucy",
    "solve",
    "tiled_sources",
]

_pickles.register()


def __getattr__(name: str) -> _typing.Any:
    """Most programs need none of these, and they would add a third to the time of the import."""
    if name in ("extend", "io"):
        return _importlib.import_module(f"{__name__}.{name}")
    if name == "Convolution":
        return _importlib.import_module(f"{__name__}._operators.convolution").Convolution
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
