"""Exact non-negative least squares: one problem, or a great many."""

from nnlsfast._nnls.functions import nnls, nnls_batch
from nnlsfast._nnls.ridge import ChiSquare, LCurve
from nnlsfast._nnls.solver import NNLS

__all__ = ["NNLS", "ChiSquare", "LCurve", "nnls", "nnls_batch"]
