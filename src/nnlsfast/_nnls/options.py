"""The options of a problem as a user gives them, and what they mean."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from nnlsfast._nnls import validity
from nnlsfast._nnls.ridge import rule_of
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.problem import DEFAULT
from nnlsfast._solve.stopping import Discrepancy
from nnlsfast._util import checks as check

NOT_NEGATIVE = (0, math.inf)
NO_RIDGE = 0.0  # its identity tells it from a ridge of 0 that a user has given
_DEFAULTS = {"lower": 0, "upper": math.inf, "l1": 0, "ridge": 0}
_NUMBERS = (float, int, np.float64)


class Shared(NamedTuple):
    """The options that all problems share, as in a `Batch` of the core problem. A model may need more than these."""

    roots: Array = DEFAULT  # of the weights
    lower: Array = DEFAULT
    upper: Array = DEFAULT
    l1: Array = DEFAULT
    ridge: Array = DEFAULT
    total: Array = DEFAULT


_ALL_DEFAULT = Shared()
_PLACES = {name: k for k, name in enumerate(("weights", *Shared._fields[1:]))}
_WEIGHTS, _TOTAL = _PLACES["weights"], _PLACES["total"]


class Options:
    """`given` holds the numbers and arrays that do not have their default, by name. They broadcast against a batch.

    Each test skips a default, since a small call has only microseconds.
    """

    rule: Any = None
    ridge_matrix: Any = None
    max_nonzero: int | None = None
    workers: int | None = None
    is_poisson = False
    device = "cpu"

    def __init__(
        self,
        bounds: Any,
        l1: Any,
        ridge: Any,
        ridge_matrix: Any,
        weights: Any,
        sum_to_one: Any,
        total: Any,
        noise: Any,
        max_nonzero: Any,
        index: Any = None,
        device: Any = "cpu",
        workers: Any = None,
    ) -> None:
        self.given: dict[str, Any] = {}
        if ridge_matrix is not None:
            if ridge is NO_RIDGE:
                raise ValueError("ridge_matrix has no effect without its weight: pass ridge too, as a number or a rule")
            self.ridge_matrix = ridge_matrix
        if max_nonzero is not None:
            self.max_nonzero = check.integer(max_nonzero, "max_nonzero", 1)
        if workers is not None or device != "cpu":
            self.workers, self.device = check.workers(workers), check.device(device)
        if noise != "gaussian":
            self.is_poisson = check.choice(noise, ("gaussian", "poisson"), "noise") == "poisson"
        if bounds is not NOT_NEGATIVE:
            lower, upper = _split_bounds(bounds)
            self._keep("lower", lower), self._keep("upper", upper)
        if type(l1) is not float or l1:
            self._keep("l1", l1)
        if type(ridge) is not float and (rule := rule_of(ridge)):
            self.rule = rule
            self._keep("sigma", rule.sigma if isinstance(rule, Discrepancy) else None)
        elif type(ridge) is not float or ridge:
            self._keep("ridge", ridge)
            if ridge_matrix is not None and type(ridge) is not float and np.shape(ridge)[-1:] not in ((), (1,)):
                raise ValueError(
                    f"ridge has shape {np.shape(ridge)}, but ridge_matrix takes one for each problem: pass a number, "
                    "or ridge[..., None]; to weight the terms of the penalty, scale the rows of ridge_matrix"
                )
        if weights is not None or index is not None:
            self._keep("weights", weights), self._keep("index", index)
        if sum_to_one is not False and check.flag(sum_to_one, "sum_to_one"):
            if total is not None:
                raise ValueError("sum_to_one is total=1, but total is given too: leave one of them out")
            self.given["total"] = 1.0
        elif total is not None:
            self.given |= _split_total(total)

    def _keep(self, name: str, value: Any) -> Any:
        if value is not None and not (type(value) in _NUMBERS and value == _DEFAULTS.get(name)):
            self.given[name] = value

    @property
    def has_model(self) -> bool:
        """Whether the core problem is solved repeatedly."""
        return bool(self.rule or self.is_poisson or self.max_nonzero)

    @property
    def needs_host(self) -> bool:
        """Whether the host prepares the problems for a model, or for the rows of a penalty."""
        return self.has_model or "most" in self.given or self.ridge_matrix is not None

    @property
    def is_plain(self) -> bool:
        return not (self.given or self.needs_host)

    def is_one_problem(self, A: Any) -> bool:
        """Whether neither `A` nor an option makes a batch of one right-hand side."""
        axes = (
            np.ndim(value) - (name not in ("total", "most", "sigma", "index")) for name, value in self.given.items()
        )
        return (hasattr(A, "matvec") or np.ndim(A) <= 2 + ("index" in self.given)) and max(axes, default=0) <= 0

    def shared(self, m: int, n: int) -> Shared | None:
        """None if they are anything but numbers and vectors without labels."""
        if self.device != "cpu":
            return None
        if not self.given:
            return _ALL_DEFAULT
        rows = list(_ALL_DEFAULT)
        for name, value in self.given.items():
            if name == "sigma" and type(value) in _NUMBERS and 0 < value < math.inf:
                continue
            if name == "most" and type(value) in _NUMBERS:  # it follows the least total
                rows[_TOTAL] = np.append(rows[_TOTAL], [[value]], axis=1)
                continue
            if (place := _PLACES.get(name)) is None or not n:
                return None
            length = m if place == _WEIGHTS else 1 if place == _TOTAL else n
            if type(value) in _NUMBERS:
                (row := np.empty((1, length))).fill(value)
            elif place != _TOTAL and type(value) in (np.ndarray, list, tuple) and _is_vector(value, length):
                row = np.array(value, np.float64, ndmin=2)
            else:
                return None
            rows[place] = row
        if fault := validity.first_fault.run(n, *rows):
            validity.refuse(fault, n, tuple(rows))
        if rows[_WEIGHTS] is not DEFAULT:
            if rows[_TOTAL] is not DEFAULT and not rows[_WEIGHTS].any():
                return None
            np.sqrt(rows[_WEIGHTS], rows[_WEIGHTS])
        return Shared._make(rows)

    def matrix(self, n: int, is_dense: bool = True) -> Any:
        """`ridge_matrix` for `n` unknowns, or None."""
        if (matrix := self.ridge_matrix) is None:
            return None
        if type(matrix) is not np.ndarray and scipy.sparse.issparse(matrix):
            check.finite_array(matrix.data, "ridge_matrix")
            matrix = (matrix.toarray() if is_dense else matrix).astype(np.float64)
        else:
            matrix = np.asarray(check.finite_array(matrix, "ridge_matrix"), np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != n:
            raise ValueError(
                f"ridge_matrix has shape {matrix.shape}, but A has {n} columns: pass a matrix with as many"
            )
        return matrix

    def flattened(self, *shapes: tuple[int, ...]) -> "Options":
        """With the arrays of these shapes as vectors."""
        flat = copy.copy(self)
        flat.given = {name: np.ravel(one) if np.shape(one) in shapes else one for name, one in self.given.items()}
        return flat

    def refuse_without_rows(self) -> None:
        named = {"a rule for ridge": self.rule, "noise": self.is_poisson} | {
            k: k in self.given for k in ("weights", "index")
        }
        for name in filter(named.get, named):
            raise ValueError(f"{name} needs the rows of A, which a Gram matrix lacks: use NNLS(A, ...) instead")

    def penalty(self, X: Array) -> Any:
        ridge, l1 = (np.asarray(self.given.get(name, 0.0)) for name in ("ridge", "l1"))
        terms = X if self.ridge_matrix is None else X @ self.matrix(X.shape[-1]).T
        return np.sum(ridge * terms**2, axis=-1) / 2 + np.sum(l1 * X, axis=-1)


def _is_vector(value: Any, length: int) -> bool:
    if type(value) is np.ndarray:
        return value.shape == (length,) and value.dtype.kind in "fiub"
    return len(value) == length and all(type(one) in _NUMBERS for one in value)


def _is_interval(value: Any) -> bool:
    if not (isinstance(value, tuple | list) and len(value) == 2 and not any(map(np.ndim, value))):
        return False
    return any(end is None for end in value) or bool(value[0] < value[1])


def _split_bounds(bounds: Any) -> tuple[Any, Any]:
    pair = bounds if type(bounds) is tuple or not hasattr(bounds, "lb") else (bounds.lb, bounds.ub)
    if not (isinstance(pair, (tuple, list, np.ndarray)) and len(pair) == 2):
        raise ValueError("bounds is not a pair: pass (lower, upper), each a number or an array, or a SciPy Bounds")
    if type(pair[0]) not in _NUMBERS and all(map(_is_interval, pair)):
        raise ValueError(
            f"bounds={bounds} may be (lower, upper), or one interval for each unknown as in scipy.optimize.minimize: "
            "pass scipy.optimize.Bounds(lower, upper)"
        )
    return -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]


def _split_total(total: Any) -> dict[str, Any]:
    if isinstance(total, list) and len(total) == 2:
        raise ValueError(
            f"total={total} may be a range, or the totals of two problems: pass a tuple (minimum, maximum), or an array"
        )
    if not isinstance(total, tuple):
        return {"total": total}
    if len(total) != 2:
        raise ValueError(
            f"total is a tuple of {len(total)}: pass (minimum, maximum), or an array with one for each problem"
        )
    return {"total": -math.inf if total[0] is None else total[0], "most": math.inf if total[1] is None else total[1]}
