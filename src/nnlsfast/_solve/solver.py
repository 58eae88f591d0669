"""`solve` and `Solver`: minimise for any linear operator."""

import dataclasses
import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nnlsfast._backend.base import Field
from nnlsfast._backend.kernel import Vector
from nnlsfast._operators.base import Operator
from nnlsfast._operators.matrix import as_operator
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.methods.registry import find, refuse_unless
from nnlsfast._solve.result import OUT_OF_ITERATIONS, STALLED, Result
from nnlsfast._solve.run import LastRun, Run, Start
from nnlsfast._solve.settings import Callback, Penalties, Settings, Stop
from nnlsfast._solve.stopping import ProjectedGradient
from nnlsfast._terms.noise import looks_poisson
from nnlsfast._terms.penalties import L1, Tikhonov
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays

MAX_ITER = 20_000
MAX_DENSE_ENTRIES = 2**25  # of a matrix that `nnls` factorises
TOLERANCE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}
_FLOAT64 = np.dtype(np.float64)
_TRUSTED_PRODUCTS = 100  # float64 meets its tolerance within so few only on a well-conditioned problem
_CHECK_TOLERANCE, _CHECK_ITERATIONS, _CHECK_WORK = (
    1e-13,
    200,
    200_000,
)  # the last over the unknowns gives more iterations
_FAR = 0.01  # of the peak of `x`


class Solver:
    """A reusable form of `solve` for one operator and many right-hand sides. FFT plans and buffers are made once.

    It takes the keywords of `solve`. Several threads can share a solver, but it runs one call at a time.
    """

    def __init__(
        self,
        A: Any,
        *,
        method: str | Method = "sgp",
        noise: str = "gaussian",
        background: ArrayLike = 0.0,
        weights: ArrayLike | None = None,
        penalty: Penalties = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (0, math.inf),
        x0: ArrayLike | None = None,
        stop: Stop = "auto",
        max_iter: int | None = None,
        options: Mapping[str, Any] | None = None,
        device: str = "cpu",
        dtype: DTypeLike | None = None,
        workers: int | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        self._settings = Settings.checked(**locals())
        self._operator = operator = as_operator(A)
        self._background = _copy(_on(check.finite_array(background, "background"), operator.y_shape, "background"))
        if weights is not None:
            weights = check.unflattened(check.finite_array(weights, "weights"), operator.y_shape)
        self._weights = _copy(check.weights(weights, operator.y_shape, "y"))
        self._bounds = _checked_bounds(bounds, operator.x_shape)
        own_start: Start = "back-projected" if self._settings.method._back_projects else "flat"
        self._x0 = own_start if x0 is None else _copy(self._checked_start(x0))
        self._poisson_fault = self._check_pairing()
        self._last, self._last_check = LastRun(), LastRun()
        self._lock = threading.Lock()

    def solve(self, y: ArrayLike, x0: ArrayLike | None = None) -> Result:
        """Solve for the data `y`, from `x0` if given."""
        operator, settings = self._operator, self._settings
        on_device = settings.device == "cuda" and device_arrays.holds(y)
        given = device_arrays.borrow(y, "y") if on_device else check.real_array(y, "y")
        if np.ma.is_masked(y):
            raise ValueError("y has masked values: pass y.filled(0), with weights=~y.mask")
        data = check.unflattened(given, operator.y_shape)
        if data.shape != operator.y_shape:
            raise ValueError(f"y has shape {given.shape}, but A gives {operator.y_shape}: pass y in that shape")
        start = self._x0 if x0 is None else self._checked_start(x0)
        dtype = settings.dtype or np.dtype(np.float32 if data.dtype.type is np.float32 else np.float64)
        noise = settings.noise
        if noise == "auto":
            noise = "poisson" if not self._poisson_fault and looks_poisson(check.real_array(data, "y")) else "gaussian"
        rules = (ProjectedGradient(TOLERANCE[dtype]),) if settings.rules is None else settings.rules
        max_iter = MAX_ITER if settings.max_iter is None else settings.max_iter
        shape = operator.x_shape if given.shape == operator.y_shape else (math.prod(operator.x_shape),)
        with self._lock:
            run = self._last.get((noise, dtype), lambda: Run(settings.backend(dtype), operator, noise, self._bounds, 0))
            run.load(run.backend.operand(data), self._background, self._weights, settings.penalties, start)

            def present(x: Vector) -> NDArray[Any]:
                return (x if on_device else run.backend.download(x)).reshape(shape)

            result = run.minimise(dataclasses.replace(settings, rules=rules, max_iter=max_iter), present)
            if settings.rules is not None or not settings.method.converges:
                return result
            if result.status == OUT_OF_ITERATIONS and max_iter >= MAX_ITER:
                return dataclasses.replace(
                    result, message=f"no convergence by max_iter={max_iter}: {self._remedy(noise)}"
                )
            is_doubtful = result.success and (dtype != _FLOAT64 or result.n_matvec > _TRUSTED_PRODUCTS)
            if is_doubtful and self._is_still_moving(data, noise, check.real_array(result.x, "x"), dtype):
                message = f"the gradient is small, but x is still far from the minimum: {self._remedy(noise)}"
                return dataclasses.replace(result, success=False, status=STALLED, message=message)
            return result

    def _is_still_moving(self, data: Any, noise: str, x: NDArray[Any], dtype: np.dtype[Any]) -> bool:
        """Whether further steps in float64 change `x` much. A small gradient does not show that if `A` is ill-posed."""
        settings, operator = self._settings, self._operator
        last = self._last if dtype == _FLOAT64 else self._last_check
        run = last.get((noise, _FLOAT64), lambda: Run(settings.backend(_FLOAT64), operator, noise, self._bounds, 0))
        start = x.astype(np.float64).reshape(operator.x_shape)
        run.load(run.backend.operand(data), self._background, self._weights, settings.penalties, start)
        is_quadratic = noise == "gaussian" and all(one.quadratic for one in settings.penalties)
        method = find("gpcg" if is_quadratic else "sgp")
        rules = (ProjectedGradient(_CHECK_TOLERANCE),)
        quiet = dataclasses.replace(
            settings, progress=False, callback=None, method=method, options=dict(method.options)
        )
        most = _CHECK_ITERATIONS + _CHECK_WORK // (x.size + 50)
        end = run.minimise(dataclasses.replace(quiet, rules=rules, max_iter=most), run.backend.download)
        return bool(np.abs(end.x - start.ravel()).max() > _FAR * np.abs(end.x).max())

    def _remedy(self, noise: str) -> str:
        """For a problem that is too ill-conditioned to iterate on."""
        is_small = math.prod(self._operator.x_shape + self._operator.y_shape) <= MAX_DENSE_ENTRIES
        penalties = self._settings.penalties
        is_plain = all(type(one) in (L1, Tikhonov) and getattr(one, "operator", None) is None for one in penalties)
        if is_small and noise == "gaussian" and is_plain:
            return "use nnlsfast.nnls, which is exact and takes bounds, weights, l1 and ridge"
        return "add a penalty such as Tikhonov, or raise its weight, in float64"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def _checked_start(self, x0: ArrayLike) -> Field:
        start = _on(check.finite_array(x0, "x0"), self._operator.x_shape, "x0")
        if not self._settings.method.bounds and not np.any(np.greater(start, 0)):
            name = self._settings.method.name
            raise ValueError(f"x0 is nowhere positive, and method={name!r} cannot leave zero: pass x0=None")
        return start

    def _check_pairing(self) -> str | None:
        """Refuse what cannot work together, and return why Poisson noise cannot, if it was not asked for."""
        settings, operator, (lower, upper) = self._settings, self._operator, self._bounds
        if np.min(lower) < 0:
            refuse_unless(settings.method, lambda m: m.bounds, "bounds that allow negative values")
        if np.any(lower) or np.isfinite(upper).any():
            refuse_unless(settings.method, lambda m: m.bounds or m._takes_a_box, "bounds other than (0, inf)")
        if not operator.nonnegative:
            refuse_unless(settings.method, lambda m: m.signed_operator, "an A with negative entries")
        for name in (type(one).__name__ for one in settings.penalties if one.needs_nonnegative and np.min(lower) < 0):
            raise ValueError(f"penalty={name} needs x >= 0, but bounds allow negative values: raise the lower bound")
        for rule in settings.rules or ():
            if rule._needs_convolution and operator.boundary is None:
                raise ValueError(f"stop={rule} needs A to be a Convolution: use Discrepancy or RelativeChange")
        fault = _poisson_fault(operator, lower, self._background)
        if fault and settings.noise == "poisson":
            raise ValueError(f"noise='poisson' needs Ax + background >= 0, but {fault}: use noise='gaussian'")
        return fault


def solve(
    A: Any,
    y: ArrayLike,
    *,
    method: str | Method = "sgp",
    noise: str = "gaussian",
    background: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    penalty: Penalties = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] = (0, math.inf),
    x0: ArrayLike | None = None,
    stop: Stop = "auto",
    max_iter: int | None = None,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    dtype: DTypeLike | None = None,
    workers: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Fit `A x + background` to the data `y`, with an optional regularisation penalty and within bounds on `x`.

    Parameters
    ----------
    A
        A `Convolution`, an array, a SciPy sparse matrix, or any object with `shape`, `matvec` and `rmatvec`.
    y
        The data, either in the shape that `A` produces or flattened.
    method, options
        The method, and a dict of its options. Pass a name or an entry from `methods`, or a `nnlsfast.extend.Method`.
    noise
        `"gaussian"` for least squares, `"poisson"` for the Kullback-Leibler divergence, or `"auto"`.
    background
        A known number or array that is added to `A x`.
    weights
        The inverse variances of the data. A value of weight 0 is ignored, even if it is NaN.
    penalty
        `Tikhonov`, `L1`, `EdgePreserving`, `Roughness` or a `nnlsfast.extend.Penalty`. The penalties in a list are
        added.
    bounds
        The lower and upper limits on `x`, each a number, an array, or None for no limit. A SciPy `Bounds` works too.
    x0
        The starting point. Multiplicative methods keep its zeros at zero, so you can use it to impose a support.
    stop
        When to stop. `"auto"` stops once the projected gradient is small and further steps in float64 hardly change
        `x`. None runs exactly `max_iter` iterations. You can also pass a stopping rule, or a function that takes the
        same argument as `callback` and returns True to stop. With a list of these, the first that is met ends the run.
    max_iter
        The maximum number of iterations. The default is 20000.
    device
        `"cpu"` or `"cuda"`. On CUDA, if `y` is a device array, it is not copied, and `x` is a device array too.
    dtype
        The working precision. The default is float32 if `y` is float32, and float64 otherwise.
    workers
        The maximum number of threads. The default is one for each processor. The result does not depend on it.
    progress
        Whether to show a progress bar on standard error.
    callback
        A function that is called after each iteration, with an object that has `x`, `nit` and `objective`. If it
        returns True, the run stops.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("A", "y")}
    return Solver(A, **keywords).solve(y)


def _on(array: NDArray[Any], shape: tuple[int, ...], name: str) -> Field:
    return check.field(check.unflattened(array, shape), shape, name, "x" if name in ("x0", "bounds") else "y")


def _copy(values: Field) -> Field:
    """A solver outlives the call that made it, so it must not see later changes to the caller's arrays."""
    return values.astype(np.float64) if isinstance(values, np.ndarray) else values


def _checked_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Field, Field]:
    bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub)) if hasattr(bounds, "lb") else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}: pass for example (0, 1)")
    lower, upper = (
        _copy(_on(check.real_array(none if bound is None else bound, "bounds"), shape, "bounds"))
        for bound, none in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not np.all(np.less_equal(lower, upper) & np.less(lower, math.inf) & np.greater(upper, -math.inf)):
        raise ValueError("bounds are empty for some unknown, or are NaN: make lower <= upper everywhere")
    return lower, upper


def _poisson_fault(operator: Operator, lower: Field, background: Field) -> str | None:
    if not operator.nonnegative:
        return "A has negative entries"
    if np.min(lower) < 0:
        return "bounds allow a negative x"
    return "background is negative" if np.min(background) < 0 else None
