"""The memory in which one problem is solved, and the names of its parts.

Compiled functions pass three plain arrays around, which is cheap, and each names the parts that it needs. The naming
functions are inlined, so a part costs only its address. They also take `lanes` of an array.
"""

from typing import NamedTuple

from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._runtime.language import inlined


class Unknowns(NamedTuple):
    """Vectors with an element for each unknown. `problem` explains the first three."""

    shrink: Array
    share: Array
    root_ridge: Array
    cost: Array
    lower: Array
    upper: Array
    z: Array
    guess: Array
    dual: Array  # the negative gradient
    spare: Array
    length: Array  # of a column with all its parts, in the user's units
    state: Array  # whether an unknown is passive, or has been tried
    # These have an element for each passive unknown, and are in the basis `Q`.
    c: Array  # the residual
    u: Array  # the costs: the passive unknowns are at their minimum when `c + u = 0`
    w: Array  # the shares
    step: Array
    part: Array


class Scalars(NamedTuple):
    """Each is the first element of a vector, so that it can be assigned."""

    size: Array  # the unit of `b`
    has_sum: Array
    total: Array
    data: Array  # `|b|²`
    rows: Array  # of `S`
    data_rows: Array  # those of them that count for the norm that is returned
    multiplier: Array  # of the sum
    gain: Array  # the fall of the squared residual in this round
    moved: Array  # the squared length of its steps


class Rows(NamedTuple):
    """Vectors with an element for each row of `S`."""

    b: Array
    misfit: Array
    residual: Array
    shifted: Array


class Matrix(NamedTuple):
    """The matrix that was loaded last, which problems with the same `A` and weights share."""

    raw: Array  # its columns before weighting; it may be `columns` itself, if all problems have the same weights
    columns: Array
    gram: Array  # with no rows if it would be too large to keep
    info: Array


class MatrixInfo(NamedTuple):
    """What is known of the matrix that was loaded last."""

    lengths: Array
    has_gram: Array  # for each column
    key: Array  # one more than its place in the bank, or 0 if there is none; then the problem that weighed it, or -1


_SCALARS = len(Unknowns._fields)
COLUMN_WORK, ROW_WORK, MATRIX_INFO = _SCALARS + 2, len(Rows._fields), len(MatrixInfo._fields)  # the arrays' first axes


@inlined
def unknowns(a: Array) -> Unknowns:
    return Unknowns(
        a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12], a[13], a[14], a[15], a[16]
    )


@inlined
def scalars(column_work: Array) -> Scalars:
    a, b = column_work[_SCALARS], column_work[_SCALARS + 1]
    return Scalars(a[0:], a[1:], a[2:], a[3:], a[4:], a[5:], b[0:], b[1:], b[2:])


@inlined
def rows(row_work: Array) -> Rows:
    return Rows(row_work[0], row_work[1], row_work[2], row_work[3])


@inlined
def matrix_info(info: Array) -> MatrixInfo:
    return MatrixInfo(info[0], info[1], info[2])
