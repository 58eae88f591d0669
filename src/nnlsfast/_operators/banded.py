"""Write a convolution as Kronecker products of banded matrices, and tell when that beats the FFT."""

import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.bands import Bands, Sparse
from nnlsfast._operators.geometry import extend

Term = tuple[NDArray[np.float64], ...]  # one kernel for each axis; the PSF is the sum of their outer products

# Nanoseconds, fitted to the `Crossover` benchmark. Only their ratios matter.
_TAP = 0.041  # a band, for an element in the interior
_PASS = 0.03  # a term, for an element
_END_TAP = 0.86  # a band, for an element near the end of a row
_ROW = 39.0  # a term, for a row
_FFT = 0.28  # for an element of the grid and each doubling of the grid's size
# The tables that mix rows take 80 bytes an entry to build. Within this, they need no more memory than the FFT.
_ENTRIES_AN_ELEMENT, _FEW_ENTRIES = 0.25, 2**16


def split(psf: NDArray[np.float64], eps: float) -> list[Term]:
    """One term if the PSF is separable to within rounding errors of size `eps`, or else one for each row."""
    peak: Any = np.unravel_index(np.abs(psf).argmax(), psf.shape)
    lines = [psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim)]
    factors = (*(line / psf[peak] for line in lines[:-1]), lines[-1])
    if np.abs(functools.reduce(np.multiply.outer, factors) - psf).sum() <= 4 * eps * np.abs(psf).sum():
        return [factors]
    first, middle = np.eye(psf.shape[0]), np.eye(psf.shape[1])
    return [(first[i], middle[j], psf[i, j]) for i, j in np.argwhere(psf.any(axis=2))]


def cost(terms: list[Term], shape: tuple[int, ...]) -> float:
    """In nanoseconds. It is infinite if the tables would be too large."""
    rows = shape[0] * shape[1]
    width = shape[2]
    bands = len(terms[0][2])
    mixed = np.count_nonzero(terms[0][0]) * np.count_nonzero(terms[0][1])
    if rows * len(terms) * mixed > max(_ENTRIES_AN_ELEMENT * rows * width, _FEW_ENTRIES):
        return math.inf
    inside = width * (_PASS + _TAP * (bands + (mixed if mixed > 1 else 0)))
    return float(rows * len(terms) * (_ROW + inside + _END_TAP * bands * min(bands - 1, width)))


def fft_cost(grid_shape: tuple[int, ...]) -> float:
    size = math.prod(grid_shape)
    return _FFT * size * math.log2(size + 1)


def tabulate(terms: list[Term], shape: tuple[int, ...], center: tuple[int, ...], boundary: str) -> tuple[Bands, Bands]:
    """The tables of the convolution and of its transpose."""
    factors = [
        [_matrix(term[axis], shape[axis], center[axis], boundary, only_ends=axis == 2) for axis in range(3)]
        for term in terms
    ]
    mixing = [scipy.sparse.kron(first, middle, format="csr") for first, middle, _ in factors]
    along = [last for _, _, last in factors]
    taps = np.array([term[2] for term in terms])
    reach = taps.shape[1] - 1
    origin = reach if boundary == "free" else center[2]
    # The border folds back onto as many elements as it has, so a whole reach at each end is irregular.
    forward = _bands(mixing, along, taps[:, ::-1], origin - reach, (reach - origin, shape[2] - origin))
    margin = 0 if boundary == "free" else reach
    adjoint = _bands([m.T for m in mixing], [m.T for m in along], taps, -origin, (reach, shape[2] - margin))
    return forward, adjoint


def along_axis(matrix: Any, shape: tuple[int, ...], axis: int) -> Bands:
    """The tables that multiply an array of that shape by any sparse matrix along one axis."""
    before, after = (scipy.sparse.identity(math.prod(part)) for part in (shape[:axis], shape[axis + 1 : -1]))
    if axis == len(shape) - 1:
        return _bands([before], [matrix], np.ones((1, 1)), 0, (0, 0))
    mixing = scipy.sparse.kron(scipy.sparse.kron(before, matrix, format="csr"), after, format="csr")
    return _bands([mixing], [scipy.sparse.identity(shape[-1])], np.ones((1, 1)), 0, (0, shape[-1]))


def _matrix(taps: NDArray[np.float64], length: int, center: int, boundary: str, only_ends: bool) -> Any:
    """The sparse matrix of a convolution along one axis, or just the rows that reach the columns near its ends."""
    rows = np.arange(length)
    columns = length
    if only_ends:
        rows = rows[(rows < 2 * len(taps)) | (rows >= length - 2 * len(taps))]
    if boundary == "free":
        columns, center = length + len(taps) - 1, len(taps) - 1
    row, tap = np.meshgrid(rows, np.flatnonzero(taps), indexing="ij")
    source = extend(row + center - tap, columns, boundary)
    seen = source >= 0
    return scipy.sparse.csr_array((taps[tap[seen]], (row[seen], source[seen])), shape=(length, columns))


def _bands(
    mixing: list[Any], along: list[Any], taps: NDArray[np.float64], shift: int, interior: tuple[int, int]
) -> Bands:
    width, source_width = along[0].shape
    low, high = interior if interior[0] < interior[1] else (0, 0)
    ends = _interleave([matrix.tocsr()[np.r_[:low, high:width]] for matrix in along])
    return Bands(mixing[0].shape[0], width, source_width, _interleave(mixing), taps, shift, (low, high), ends)


def _interleave(matrices: list[Any]) -> Sparse:
    """The first row of each matrix, then the second of each, and so on."""
    stacked = scipy.sparse.vstack(matrices, format="csr")
    stacked = stacked[np.arange(stacked.shape[0]).reshape(len(matrices), -1).T.ravel()]
    return stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data
