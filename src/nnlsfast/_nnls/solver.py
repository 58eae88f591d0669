"""`NNLS`: a matrix and its options, checked once."""

import copy
from typing import Any

import scipy
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch, gram
from nnlsfast._nnls.options import NO_RIDGE, NOT_NEGATIVE, Options
from nnlsfast._nnls.routes import route_for
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._util import checks as check


class NNLS:
    """A solver that checks and factorises a matrix and its options once, for many calls of `solve` and `interval`.

    The arguments are those of `nnls_batch`, and the solver keeps its own copies of them. Several threads can share one
    solver, and it can be pickled.
    """

    _gram: gram.Gram | None = None

    def __init__(
        self,
        A: Any,
        *,
        bounds: Any = NOT_NEGATIVE,
        l1: ArrayLike = 0.0,
        ridge: Any = NO_RIDGE,
        ridge_matrix: Any = None,
        weights: ArrayLike | None = None,
        sum_to_one: bool = False,
        total: Any = None,
        noise: str = "gaussian",
        max_nonzero: int | None = None,
        index: ArrayLike | None = None,
        device: str = "cpu",
        workers: int | None = None,
    ) -> None:
        own = copy.deepcopy((bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, index))
        self._route = route_for(A if hasattr(A, "matvec") else copy.deepcopy(A), Options(*own, device, workers))
        if not (hasattr(A, "matvec") or scipy.sparse.issparse(A)):
            batch.check_early(self._route.A, self._route.options)

    @classmethod
    def from_gram(cls, G: ArrayLike, **options: Any) -> "NNLS":
        """Make a solver from the Gram matrix `G = A.T @ A`. Its `solve` method takes `B @ A` in place of `B`.

        The second result of `solve` is then the objective, `x @ G @ x / 2 - c @ x` plus the penalties, for each row `c`
        of `B @ A`. `G` must be symmetric and positive semidefinite. The options `weights`, `noise` and `index`, and
        rules for `ridge`, need the rows of `A`, so they are not accepted.
        """
        factor, found = gram.factorised(G)
        solver = cls(factor, **options)
        solver._route.options.refuse_without_rows()
        solver._gram = found
        return solver

    def solve(
        self,
        B: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        axis: int = -1,
        out: Array | None = None,
        full_output: bool = False,
    ) -> Any:
        """Return `X` and `rnorm`, as `nnls` does for one right-hand side, or as `nnls_batch` does for several."""
        if self._gram is None:
            return self._solve(B, x0, axis, out, full_output)
        if axis != -1 or out is not None:
            raise ValueError(
                "axis and out are not supported by a solver from a Gram matrix: move that axis last, and copy X"
            )
        found = self._solve(self._gram.sides(B), x0, axis, out, full_output)
        return self._gram.with_objective(B, self._route.options, *found)

    def _solve(self, B: Any, x0: Any, axis: int, out: Array | None, full_output: bool) -> Any:
        route = self._route
        if axis == -1 and out is None and full_output is False and (found := route.quickly(B, x0)):
            return found
        if out is None and route.is_one(B, axis):
            return route.one(B, x0)[: 2 + check.flag(full_output, "full_output")]
        return batch.solve(route.dense(), B, route.options, x0, axis, out, full_output)

    def interval(self, B: ArrayLike, w: ArrayLike, sigma: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """Return the profile-likelihood confidence interval `(low, high)` of `w @ x`, for each right-hand side in `B`.

        The interval contains every value of `w @ x` that some feasible `x` reaches while the squared residual, plus
        twice the penalties, rises by no more than `sigma**2` times the chi-square quantile at `level`. If the data do
        not limit one of its ends, that end is infinite.

        Parameters
        ----------
        w
            A coefficient for each unknown. Pass a unit vector to get the interval of one unknown, or a boolean mask to
            get that of a sum.
        sigma
            The standard deviation of the noise, as a number or as one for each problem. It should be 1 if `weights` are
            inverse variances, and for Poisson counts.
        """
        level = check.number(level, "level", 0, 1)
        sides = B if self._gram is None else self._gram.sides(B)
        return batch.interval(self._route.dense(), sides, self._route.options, w, sigma, level)

    def __getstate__(self) -> dict[str, Any]:
        """Only what was given, so that a later release can choose its own route."""
        return {"_A": self._route.A, "_options": self._route.options, "_gram": self._gram and tuple(self._gram)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._route = route_for(state["_A"], state["_options"])
        self._gram = gram.Gram(*state["_gram"]) if state.get("_gram") else None
