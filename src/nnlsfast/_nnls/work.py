"""The memory in which one problem is solved, and the names of its parts.

Compiled functions pass three plain arrays around, which is cheap, and each names the parts that it needs. The naming
functions are inlined, so a part costs only its address. They also take `lanes` of an array.
"""

from typing import NamedTuple

from nnlsfast._nnls.algebra import Array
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


class Stored(NamedTuple):
    """What is known of the matrix that was loaded last."""

    lengths: Array
    has_gram: Array  # for each column
    key: Array  # one more than its place in the bank, or 0 if there is none; then the problem that loaded it


_SCALARS = len(Unknowns._fields)
COLUMN_WORK, ROW_WORK, STORED = _SCALARS + 2, len(Rows._fields), len(Stored._fields)  # the arrays' first axes


@inlined
def unknowns(v: Array) -> Unknowns:
    return Unknowns(
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12], v[13], v[14], v[15], v[16]
    )


@inlined
def scalars(v: Array) -> Scalars:
    a, b = v[_SCALARS], v[_SCALARS + 1]
    return Scalars(a[0:], a[1:], a[2:], a[3:], a[4:], a[5:], b[0:], b[1:], b[2:])


@inlined
def rows(t: Array) -> Rows:
    return Rows(t[0], t[1], t[2], t[3])


@inlined
def stored(facts: Array) -> Stored:
    return Stored(facts[0], facts[1], facts[2])
