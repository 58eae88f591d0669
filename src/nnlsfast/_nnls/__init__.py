"""Exact non-negative least squares: one problem, or a great many."""

from nnlsfast._nnls.batch import nnls_batch
from nnlsfast._nnls.single import nnls

__all__ = ["nnls", "nnls_batch"]
