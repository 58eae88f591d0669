"""The interface for writing your own methods, penalties and stopping rules, and for combining operators."""

from collections.abc import Sequence
from typing import Any, Protocol

from nnlsfast._backend.kernel import Kernel, Operand, Vector, at, clip, formula, kernel
from nnlsfast._operators.convolution import compose, stack
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.stopping.base import Rule
from nnlsfast._terms.penalty import Context, Penalty

__all__ = ["Context", "Iterate", "Method", "Penalty", "Rule", "at", "clip", "compose", "formula", "kernel", "stack"]


class Iterate(Protocol):
    """The current point of a minimisation, which a method updates. Only the members listed here are public.

    All values are in the solver's internal units, in which the data's maximum and the operator's norm are about 1.
    Vectors are flat. On the CPU they are NumPy arrays, which you must change in place.
    """

    x: Vector
    """The unknowns."""
    gradient: Vector
    """The objective's gradient at the last `evaluate`."""
    value: float
    """The objective at the last `evaluate`."""
    lower: Operand
    """The lower bounds: a number, or a vector. A kernel reads them with `at`."""
    upper: Operand
    """The upper bounds."""

    def evaluate(self) -> None:
        """Compute `value` and `gradient` at `x`."""

    def vector(self, fill: float = 0.0) -> Vector:
        """Return a work vector with the size of the unknowns, which is valid until the run ends."""

    def lipschitz(self) -> float:
        """Return the Lipschitz constant of the gradient of a quadratic objective.

        Call it before `evaluate`, because it overwrites `gradient`.
        """

    def run(self, kernel: Kernel, *operands: Any) -> Sequence[float]:
        """Run a kernel over the elements of its first operand, and return its sums and maxima."""
