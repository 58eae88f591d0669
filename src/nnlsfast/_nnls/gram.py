"""A problem that is given by `G = AᵀA` and `C = B A`, as least squares with a square factor of `G` as its matrix."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch
from nnlsfast._nnls.options import Options
from nnlsfast._nnls.solvers.algebra import EPS, Array
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_FLAT = 0.1  # of the objective: a solution at which the rounding of G is worth so much is set by that rounding


class Gram(NamedTuple):
    """The `matrix`, and the map from the rows of `C` to right-hand sides."""

    matrix: Array
    to_sides: Array

    def sides(self, C: Any) -> Array:
        if (C := check.real_array(C, "B")).shape[-1:] != (n := len(self.matrix),):
            raise ValueError(f"B has shape {C.shape} but G is {n}x{n}: pass B @ A, whose last axis has that length")
        return C @ self.to_sides

    def with_objective(self, C: Any, options: Options, X: Array, _: Any, *details: batch.Details) -> tuple[Any, ...]:
        """The results of least squares, with the objective in place of the norm."""
        value = np.sum(X * (X @ self.matrix / 2 - np.asarray(C)), axis=-1) + options.penalty(X)
        # Our factor has the curvature of rounding where G has none, so it ends a solution that G would not.
        squares = np.square(X) @ np.square(_lengths(self.matrix))
        is_unbounded = (value < 0) & (EPS * len(self.matrix) * squares > -_FLAT * value)
        if X.ndim == 1 and is_unbounded:
            raise ValueError(
                "B is not of the form B @ A, and leaves the objective without a minimum: pass bounds or a ridge"
            )
        if is_unbounded.any():
            X[is_unbounded] = value[is_unbounded] = math.nan
            for one in details:
                one.status[is_unbounded] = batch.NOT_OPTIMAL
            warn(
                f"{is_unbounded.sum()} of {value.size} problems have no minimum, so their results are NaN",
                RuntimeWarning,
            )
        return (X, value if X.ndim > 1 else float(value), *details)


def factorised(G: ArrayLike) -> tuple[Array, Gram]:
    """A matrix whose Gram matrix is `G`, and the way to its right-hand sides."""
    gram = np.array(check.finite_array(G, "G"), np.float64)
    if gram.ndim != 2 or len(gram) != gram.shape[1]:
        raise ValueError(f"G has shape {gram.shape}: pass the square matrix A.T @ A")
    is_zero = gram.diagonal() == 0
    lengths = _lengths(gram)
    scale = 1 / lengths
    unit = gram * scale * scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    rounding = len(gram) * math.sqrt(np.finfo(np.result_type(np.asarray(G), np.float32)).eps) / 100
    if max(np.abs(unit - unit.T).max(initial=0), -values.min(initial=0)) > rounding or gram[is_zero].any():
        raise ValueError("G is not symmetric and positive semidefinite: pass A.T @ A")
    roots = np.sqrt(np.maximum(values, EPS * values.max(initial=1)))  # smaller eigenvalues are only rounding
    return roots[:, None] * vectors.T * lengths, Gram(gram, scale[:, None] * vectors / roots)


def _lengths(gram: Array) -> Array:
    """Of the columns. One of zeros takes the longest, as its unit."""
    lengths = np.sqrt(np.abs(gram.diagonal()))
    return np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)
