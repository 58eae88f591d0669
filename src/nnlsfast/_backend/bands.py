"""A convolution as a sum of Kronecker products, for multiplying directly rather than by FFT.

With the array seen as a matrix `X` whose rows run along the last axis, the product is `Σ_t L_t X R_tᵀ`.
`L_t` is sparse and mixes whole rows. `R_t` is banded Toeplitz, except near its ends, where the border acts.
A separable PSF needs one term; any other needs one for each of its rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.kernel import Real, formula

Sparse = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[Any]]  # CSR: row starts, columns, values


@dataclass(frozen=True)
class Bands:
    """The tables of one direction of the product."""

    rows: int  # of the result
    width: int  # of the result
    source_width: int
    mixing: Sparse  # row `r * terms + t` is row `r` of `L_t`
    taps: NDArray[Any]  # (terms, bands): element `j` takes `taps[t, k] * line[j + shift + k]` ...
    shift: int
    interior: tuple[int, int]  # ... for `j` in this range
    ends: Sparse  # and row `e * terms + t` of this matrix, if it is the `e`-th element outside that range
    adds: bool = False  # whether the product is added to the result, or replaces it

    @property
    def size(self) -> int:
        return self.rows * self.width

    def tables(self, dtype: np.dtype[Any]) -> tuple[Sparse, NDArray[Any], Sparse]:
        """`mixing`, `taps` and `ends` in a backend's precision."""
        mixing, ends = ((m[0], m[1], m[2].astype(dtype)) for m in (self.mixing, self.ends))
        return mixing, self.taps.astype(dtype, order="C"), ends


@formula
def sparse_row(matrix: Sparse, row: int, vector: Any, stride: int, offset: int) -> Real:
    """One row of a CSR matrix times the elements `offset`, `offset + stride`, ... of a vector."""
    starts, columns, values = matrix
    total = type(vector[0])(0)
    for entry in range(starts[row], starts[row + 1]):
        total += values[entry] * vector[columns[entry] * stride + offset]
    return total
