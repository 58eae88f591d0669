"""Divide a batch into chunks, solve each with all its options, and gather the results."""

import math
import os
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy

from nnlsfast._nnls import labels, lazy
from nnlsfast._nnls.dispatch import Dispatcher
from nnlsfast._nnls.models.fit import UNMET, Model
from nnlsfast._nnls.operands import Problems, positions
from nnlsfast._nnls.options import Options, Shared
from nnlsfast._nnls.solvers import kernels, sides
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.problem import UNSOLVED, Batch
from nnlsfast._runtime.machine import available_threads
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import MappedFile

SOLVED, NOT_FINITE, NO_DATA, OVERFLOW, RULE_NOT_MET, NOT_OPTIMAL = range(6)
_FAILURES = {
    NOT_FINITE: "have NaN or infinite values",
    NO_DATA: "have no data left",
    OVERFLOW: "overflow float64",
    NOT_OPTIMAL: "have no solution that meets the optimality conditions",
}
_CHUNK_ELEMENTS = {"cpu": 2**19, "cuda": 2**25}
_FOR_A_PROBLEM, _FOR_A_MODEL = 8, 256  # elements of a chunk, for the status and the indices; and for what a model keeps
_CHUNK_WORK = {"cpu": 2e9, "cuda": 1e11}  # m n², so that Ctrl-C takes effect promptly


class Details(NamedTuple):
    """For each problem: its `status`, and its `ridge`, which is NaN if it differs between columns."""

    status: Any
    ridge: Any


def solve(A: Any, B: Any, options: Options, x0: Any, axis: int, out: Array | None, full_output: bool) -> Any:
    """As `nnls_batch`."""
    full_output = check.flag(full_output, "full_output")
    given = _gathered(A, B, options, x0=x0)
    returns_there = options.device == "cuda" and device_arrays.holds(B) and out is None
    stays_there = returns_there and not options.needs_host and axis in (-1, len(B.shape) - 1)
    if device_arrays.holds(B):
        given["B"] = device_arrays.borrow(B, "B") if stays_there else check.real_array(B, "B")
    given, axis = labels.arrange(given, axis)
    if any(map(lazy.is_dask, given.values())):
        if out is not None:
            raise ValueError("out cannot hold lazy results: leave it out, and store X with dask.array.store")
        X, norms, *details = lazy.over_blocks(lambda block: _walk(block, options, options.workers or 1), given)
    else:
        X, norms, *details = _walk(given, options, options.workers, out, axis, full_output)
    X = out if out is not None else X if axis == -1 else np.moveaxis(X, -1, axis)
    if returns_there and not stays_there:
        X, norms = device_arrays.to_device(X), device_arrays.to_device(norms)
    return (X, norms, Details(*details)) if full_output else (X, norms)


def solve_one(A: Any, b: Any, options: Options, x0: Any) -> tuple[Array, float, Details]:
    """A problem that fails raises an error."""
    given = labels.arrange(_gathered(A, b, options, x0=x0), 0)[0]
    leading = (one.shape[: max(one.ndim - len(labels.CORES[name]), 0)] for name, one in given.items() if name != "A")
    if given["A"].ndim != 2 + ("index" in given) or any(math.prod(shape) != 1 for shape in leading):
        raise ValueError("A, b or an option has the wrong number of axes: pass one problem, or use nnls_batch")
    right_side(np.zeros(given["B"].shape[-1:]), given["A"].shape[-2:])
    x, rnorm, status, ridge = _walk(given, options, 1, fails_quietly=True)
    if status == NO_DATA:
        raise ValueError("b has no data left: unmask some samples, or make some weights positive")
    if status in (NOT_FINITE, OVERFLOW):
        _refuse(given["A"], np.ma.filled(given["B"], 0) if status == NOT_FINITE else np.zeros(0))
    if status == NOT_OPTIMAL:
        remedy = "leave out the counts that no column can reach" if options.is_poisson else "pass a small ridge"
        raise RuntimeError(f"no x was found that meets the optimality conditions: {remedy}")
    return x.reshape(-1), rnorm.item(), Details(status.item(), ridge.item())


def interval(A: Any, B: Any, options: Options, w: Any, sigma: Any, level: float) -> tuple[Any, Any]:
    if options.max_nonzero:
        raise ValueError("max_nonzero has no profile likelihood: leave it out, and fix the chosen unknowns by bounds")
    given = labels.arrange(_gathered(A, B, options, w=w, deviation=sigma), -1)[0]
    if (w := check.finite_array(given.pop("w"), "w")).shape[-1:] != given["A"].shape[-1:] or w.size != w.shape[-1]:
        raise ValueError(f"w has shape {w.shape}, but A has shape {given['A'].shape}: pass one value for each column")
    profile = w.ravel().astype(float), 2 * scipy.special.erfinv(level) ** 2
    low, high = np.moveaxis(_walk(given, options, options.workers, has_details=False, profile=profile)[0], -1, 0)
    return (low, high) if low.ndim else (float(low), float(high))


def check_early(A: Any, options: Options) -> None:
    """All that can be checked without a right-hand side."""
    if np.ndim(A) < 2 or labels.are_labelled(A, *options.given.values()):  # labels need those of `B`
        return None if np.ndim(A) > 1 else _refuse_shape(np.shape(A))
    given = labels.arrange(_gathered(A, np.zeros(np.shape(A)[-2]), options), -1)[0]
    if not any(map(lazy.is_dask, given.values())):
        options.matrix((problems := Problems(given, options.is_poisson, False)).n)
        if problems.count:
            problems.chunk(slice(0, 1), np.empty((1, problems.n)), np.empty(1))
    return None


def check_steps(A: Any, b: Any, steps: int) -> None:
    """Raise SciPy's error if the active-set method needs more `steps`."""
    A = np.array(check.finite_array(A, "A"), float, order="C")
    m, n = A.shape
    b = check.finite_array(right_side(b, A.shape), "b")
    memory = np.empty(kernels.memory_for(m, n, False, False))
    shared = A, *Shared()
    x, norms = np.empty(A.shape[1]), np.empty(1)
    kernels.interruptible(
        lambda limit: kernels.solve_alone.run(shared, len(b), b, x, norms, kernels.COLD, limit, memory), m, n, steps
    )
    if norms[0] == UNSOLVED:
        raise RuntimeError(f"Maximum number of iterations reached: leave maxiter={steps} out, as none is needed")


def right_side(b: Any, shape: tuple[int, ...]) -> Array:
    if (b := np.array(check.real_array(b, "b"), float)).shape not in (shape[:1], (shape[0], 1)):
        raise ValueError(
            f"b has shape {b.shape} but A has shape {shape}: pass one value for each row of A, "
            "or use nnls_batch for several right-hand sides"
        )
    return b.reshape(-1)


def _refuse(A: Any, b: Array) -> NoReturn:
    check.finite_array(A, "A")
    check.finite_array(b, "b")
    raise OverflowError("A and b put the solution beyond the range of float64: rescale them")


def _refuse_shape(shape: tuple[int, ...]) -> NoReturn:
    raise ValueError(f"A has shape {shape}: pass a matrix (m, n), or a stack (..., m, n)")


def _gathered(A: Any, B: Any, options: Options, **more: Any) -> dict[str, Any]:
    return {"A": A, "B": B, **options.given, **{name: value for name, value in more.items() if value is not None}}


def _walk(
    given: dict[str, Any],
    options: Options,
    workers: int | None,
    out: Array | None = None,
    axis: int = -1,
    has_details: bool = True,
    fails_quietly: bool = False,
    profile: tuple[Array, float] | None = None,
) -> tuple[Any, ...]:
    """`X`, the norms and the details, for arguments whose core axes are last.

    With the weights and the quantile of a `profile`, the ends of its intervals take the place of `X`.
    """
    device = options.device
    threads = available_threads(workers)
    if len(given["A"].shape) < 2:
        _refuse_shape(given["A"].shape)
    on_device = device == "cuda" and device_arrays.holds(given["B"])
    stored = () if device == "cuda" else sides.STORED
    problems = Problems(given, options.is_poisson, on_device, stored)
    m, n, shape, count = problems.m, problems.n, problems.shape, problems.count
    solver = Dispatcher(options, n, count, threads)
    width = 2 if profile else n
    allocate = device_arrays.empty if on_device else np.empty
    X = allocate(count * width).reshape((*shape, width)) if out is None else _target(out, (*shape, n), axis, given)
    is_direct = on_device or (X.flags.carray and X.dtype == np.float64 and not profile)
    norms = allocate(count)
    tally = np.zeros(NOT_OPTIMAL + 1, int)
    details = Details(np.zeros(count * has_details, np.int8), np.zeros(count * has_details))
    size = _FOR_A_PROBLEM + problems.copied_elements() + (0 if is_direct else n)
    size += (m + 2 * n + _FOR_A_MODEL) * (options.needs_host or bool(profile))
    size += (m + n) * (device == "cuda") + m * n * (device == "cuda" and given["A"].ndim > 2)
    step = max(threads, int(min(_CHUNK_ELEMENTS[device] / size, _CHUNK_WORK[device] / (m * n * n + 1))))
    for first in range(0, count, step):
        part = slice(first, min(first + step, count))
        rows = X.reshape((count, n))[part] if is_direct else np.empty((part.stop - first, n))
        batch, is_empty, noise = problems.chunk(part, rows, norms[part])
        model = solver.solve(batch, *([noise["sigma"]] if "sigma" in noise else []))
        status, ridge = _outcomes(batch, model, is_empty)
        if profile:
            rows = solver.ends(batch, ridge, profile[0], profile[1] * noise["deviation"] ** 2)
            status[np.isnan(rows).any(axis=1) & (batch.norms < math.inf)] = NOT_OPTIMAL
        tally += np.bincount(status[status != SOLVED], minlength=len(tally))
        if has_details:
            details.status[part] = status
            details.ridge[part] = ridge
        if not is_direct:
            X[positions(shape, part)] = rows
    _warn(tally, count, fails_quietly)
    norms = norms.reshape(shape) if shape or not on_device else norms
    return (X, norms, *(one.reshape(shape) for one in details)) if has_details else (X, norms)


def _warn(tally: Array, count: int, fails_quietly: bool) -> None:
    causes = [f"{tally[code]} of {count} problems {text}" for code, text in _FAILURES.items() if tally[code]]
    sentences = [f"{', and '.join(causes)}, so their results are NaN"] if causes and not fails_quietly else []
    if unmet := tally[RULE_NOT_MET]:
        sentences.append(
            f"{unmet} of {count} problems meet the rule at no ridge, so the nearest was taken, which may be 0: "
            "full_output=True says which"
        )
    if sentences:
        warn("; ".join(sentences), RuntimeWarning)


def _outcomes(batch: Batch, model: Model, is_empty: Array) -> tuple[Array, Any]:
    """Each problem's status and ridge. One that failed gets NaN for its results."""
    status = np.where(model.marks == UNMET, np.int8(RULE_NOT_MET), np.int8(SOLVED))
    ridge: Any = model.ridges if model.rule else 0.0
    if batch.ridge.size:
        ridge = np.where(np.ptp(batch.ridge, axis=1) == 0, batch.ridge[:, 0], np.nan)
    on_device = device_arrays.holds(batch.norms)
    norms = batch.norms.copy_to_host() if on_device else batch.norms  # type: ignore[attr-defined]
    if not (is_solved := (norms >= 0) & (norms < math.inf)).all():
        cases = [is_solved, is_empty, norms > 0, norms == UNSOLVED]
        status = np.select(cases, [status, NO_DATA, OVERFLOW, NOT_OPTIMAL], NOT_FINITE)
        X = batch.X.copy_to_host() if on_device else batch.X  # type: ignore[attr-defined]
        X[~is_solved] = norms[~is_solved] = np.nan
        ridge = np.where(is_solved, ridge, np.nan)
        if on_device:
            batch.X.copy_to_device(X)  # type: ignore[attr-defined]
            batch.norms.copy_to_device(norms)  # type: ignore[attr-defined]
    return status, ridge


def _target(out: Any, shape: tuple[int, ...], axis: int, given: dict[str, Any]) -> Array:
    """`out`, with the unknowns last."""
    wanted = np.moveaxis(np.broadcast_to(0, shape), -1, axis).shape
    if not (isinstance(out, np.ndarray) and out.dtype.kind == "f" and out.flags.writeable and out.shape == wanted):
        raise ValueError(f"out cannot hold X: pass a writable float array of shape {wanted}")
    target = np.moveaxis(np.asarray(out), axis, -1)
    for name, value in given.items():
        is_restart = name == "x0" and getattr(value, "__array_interface__", None) == target.__array_interface__
        if isinstance(value, np.ndarray) and not is_restart and _overlap(out, value):
            raise ValueError(f"out shares memory with an input ({name}), which would be lost: pass another array")
    if np.ma.is_masked(out):
        out.mask = False  # type: ignore[attr-defined]
    return target


def _overlap(a: Array, b: Array) -> bool:
    """Two maps of one file lie at different addresses."""
    first, second = MappedFile.behind(a), MappedFile.behind(b)
    if not (first and second and os.path.samefile(first.path, second.path)):
        return bool(np.shares_memory(a, b))
    shift = (second.offset - b.ctypes.data) - (first.offset - a.ctypes.data)
    (low, high), (start, stop) = map(np.lib.array_utils.byte_bounds, (a, b))
    return low < stop + shift and start + shift < high if shift else bool(np.shares_memory(a, b))
