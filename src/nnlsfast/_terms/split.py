"""The split of the gradient, `g = V - U`, from which the scaled methods take their scaling `x / V`.

One of the two parts is stored, as `part`, and the other follows from `g`. For least squares that is `U`,
and for Poisson data `V`: the one that does not depend on `x`, until a penalty adds to it.
A `part` that is not positive marks a held unknown: its gradient is set to zero, so no method moves it.
"""

from typing import Any, TypeAlias

from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, formula, larger, put
from nnlsfast._runtime.patterns import INT, OPERAND, OUTPUT

STORES_V, STORES_U, NO_SPLIT = 0, 1, 2  # with no split, `part` is the diagonal of the Hessian

# The data term's part, where to write it with the penalty's added (or `NOWHERE`), and what is stored.
GradientSplit: TypeAlias = tuple[Operand, Any, int]

TINY = 1e-18  # positive, and its square is still a normal float32
SPLIT_TYPES = (OPERAND, OUTPUT, INT)


@formula
def positive_part(gradient: Real, part: Real, stored: int) -> Real:
    """`V`, kept above zero."""
    return larger(type(part)(TINY), part + gradient if stored == STORES_U else part)


@formula
def scaling(x: Real, gradient: Real, part: Real, stored: int, limit: Real) -> Real:
    """`x / V` within `[1 / limit, limit]` (Benvenuto et al. 2010, eq. 31), or else Jacobi's scaling."""
    one = type(x)(1)
    return clip((one if stored == NO_SPLIT else x) / positive_part(gradient, part, stored), one / limit, limit)


@formula
def add_penalty(i: int, gradient: Vector, split: GradientSplit, derivative: Real, positive: Real) -> None:
    """Add a penalty's derivative, whose part `V` is `positive`, at one element."""
    data_part, total_part, stored = split
    gradient[i] += derivative
    added = positive - derivative if stored == STORES_U else positive
    put(total_part, i, at(data_part, i) + larger(type(added)(0), added))
