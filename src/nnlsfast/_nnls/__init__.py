"""Exact non-negative least squares: one problem, or a great many."""

from nnlsfast._nnls.batch import nnls_batch
from nnlsfast._nnls.ridge import ChiSquare, LCurve
from nnlsfast._nnls.single import nnls

__all__ = ["ChiSquare", "LCurve", "nnls", "nnls_batch"]
