"""Every CPU kernel of the library, with the signatures for which a wheel holds it compiled.

A list stands for a choice, and each of its items for the arguments that take its place. A kernel that is called in any
other way still works, but is compiled when it is first needed.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from nnlsfast._backend import padded_fft, region, vectors
from nnlsfast._backend.cpu import backend, banded, fft_passes, low_rank, program
from nnlsfast._backend.kernel import Kernel
from nnlsfast._deconvolve import picture, restore, richardson_lucy
from nnlsfast._deconvolve.default import evidence, smoothness
from nnlsfast._deconvolve.estimate.bad_pixels import _excess
from nnlsfast._nnls import validity
from nnlsfast._nnls.models import driver
from nnlsfast._nnls.solvers import kernels, nonnegative, sparse
from nnlsfast._operators import matrix
from nnlsfast._runtime import calls, threads
from nnlsfast._runtime.code import Variant
from nnlsfast._solve import iterate, run, sensitivity
from nnlsfast._solve.methods import accelerated, directions, inner_outer, interior, multiplicative, quasi_newton
from nnlsfast._solve.stopping import automatic, minimum, thresholds
from nnlsfast._sources import catalogue, equations, finder, photometry, smoothing, stamps
from nnlsfast._terms import data, edges, filtered, gaussian, penalties, penalty, poisson, roughness

PRECISIONS = {"float32": "complex64", "float64": "complex128"}  # what "real" and "complex" stand for

V, R, N, B = "real[1]", "real", "int64", "bool"
INDICES, BYTES = "int64[1]", "uint8[1]"
F1, F2, F3, F4 = (f"float64[{axes}]" for axes in range(1, 5))
S1, S2, S3, S4 = (f"float32[{axes}]" for axes in range(1, 5))
OPERAND, OUTPUT, BOUNDS = [(V,), (R,)], [(V,), (B,)], [(V, V), (R, R)]
SPLIT, SPARSE, EXPONENT = (OPERAND, OUTPUT, N), (INDICES, INDICES, V), [(N,), (R,)]
STRIDES = [((N,) * axes,) for axes in (1, 2, 3)]
STENCIL = [((N, (N,) * axes, (R,) * axes, (R,) * axes),) for axes in (1, 2, 3)]
POINT = ([((V, (V,) * axes, (N,) * axes, N, R),) for axes in (1, 2, 3)], (R, R, R), V, V, V, V)
NEIGHBOURS = ([((N,) * 3**axes,) for axes in (0, 1, 2)], N)
ROOT_POINT = (V, [(V, N, V), (V, N, R), (R, N, R)], R)
AXIS, PLAN, BOX = (INDICES, N, N), (N, N), (N, N, N)
SLABS = (V, (AXIS,) * 3, "complex[2]", ("real[2]", "complex[3]", "complex[3]"), PLAN, PLAN, N)
TRANSFER = [("complex[2]",), ("real[2]",)]
LAYOUT, SPLINE = (*(N,) * 5, (V, V, V)), (S4, BOX, F2, F2)
BATCH = (F3, INDICES, *(F2,) * 7, N, B, F2, F1)
SIDES = ("uint8[2]", N, N, F3)

_SHARED: dict[Any, tuple[Any, ...]] = {
    vectors.assign: (V, OPERAND, R),
    vectors.add_scaled: (V, R, V, R),
    vectors.copy_if: (V, V, R),
    vectors.dot: (V, [(V, V), (V, R), (R, R)]),
    vectors.multiply: (V, OPERAND),
    vectors.offset: (V, V, OPERAND, R),
    vectors.peak: (V,),
    vectors.project: (V, BOUNDS),
    program.combine: (N, N, N, N),
    program.follow: (N, N, INDICES, F1, "int64[2]"),
    banded._multiply: (V, V, "real[2]", (SPARSE, "real[2]", SPARSE), INDICES, (N,) * 8),
    low_rank._filter_planes: (V, V, ("real[2]",) * 2, ("real[2]",) * 2, (N,) * 4, (N, N), (N,) * 5),
    low_rank._combine_planes: (V, V, V, BOX, (N,) * 4),
    fft_passes.load_slabs: SLABS,
    fft_passes.store_slabs: SLABS,
    fft_passes.filter_columns: (
        *("complex[2]", AXIS, AXIS, TRANSFER, "bool[1]", N),
        *(("complex[3]", "complex[2]"), PLAN, PLAN, N),
    ),
    padded_fft._lay_out: (V, V, (INDICES,) * 3, N, N),
    padded_fft._gather: (V, V, (INDICES,) * 3, (INDICES,) * 3, N, N),
    padded_fft._filter: (V, V, V, R, B, R),
    region._cut: (V, V, LAYOUT),
    region._add: (V, V, LAYOUT),
    data._extremes: (V, OPERAND, OPERAND),
    data._rescale: (V, V, OPERAND, OPERAND, R),
    data._signal: (V, V, OPERAND, OPERAND),
    data._standardise: (V, V, OPERAND, OPERAND, R),
    data._weighted_signal: (V, V, OPERAND, OPERAND),
    gaussian._evaluate: (V, OUTPUT, V, OPERAND),
    gaussian._advance: (V, V, OPERAND, R),
    poisson._evaluate: (V, OUTPUT, V, OPERAND, OPERAND, R),
    poisson._advance: (V, V, V, OPERAND, R, R),
    poisson._remainder: (V, V, V, OPERAND, R, R),
    sensitivity._classify: (V, R, R, R),
    sensitivity._deficit: (V, OPERAND),
    sensitivity._shifted: (V, V, OPERAND, R),
    sensitivity._start: (V, OPERAND, R, R, R, B),
    iterate._hold: (V, V),
    iterate._move: (V, V, R, BOUNDS),
    iterate._take_step: (V, V, V, V, R, R, B, BOUNDS, [(V, N, R, V), (V, N, R, R), (R, N, R, R)]),
    run._export: (V, V, R, BOUNDS),
    directions._to_projection: (V, V, V, R, BOUNDS, OPERAND, N, R, R),
    automatic._band_powers: (V, V, R),
    automatic._centre: (V, OPERAND, R),
    automatic._follow: (V, V, BYTES, R, R),
    automatic._power: (V, V),
    _excess: (V, V, N, N, R),
    picture._smooth: (V, V, V, BOX, B),
    picture._sky_sums: (V, V, V, R),
    picture._flux_lost: (V, V, V, V, N, R, B),
    picture._trim: (V, V, R, B),
    restore._squares: (V, V, OPERAND, R, OPERAND, R),
}
_DEFAULT_METHOD: dict[Any, tuple[Any, ...]] = {
    evidence._start: (V, V, V, V, OPERAND, (R, R, R), R, R),
    evidence._measure: (V, POINT, R, R),
    evidence._step: (V, V, POINT, R, R, R),
    evidence._shorten: (V, POINT, R),
    smoothness._roughness: (V, V, N, N, R, BYTES, N),
    smoothness._renew: (V, V, (NEIGHBOURS, (R,) * 6, N), R, R, R, BYTES),
    catalogue._add_products: ([(S3,), (F3,)], F1, (F2,) * 3, ("int64[2]",) * 3),
    finder._mark_peaks: ("bool[3]", S3, S1, "float32", BOX, N),
    finder._describe: ((F3, F2), S3, S1, *("int64[2]",) * 3, BOX, ("float32",) * 3),
    equations._normal_equations: (
        *((F3, F1), "int64[2]", F1, SPLINE),
        *((BOX, S1, S1, S1, ("float32", S1, "float32", "float32")), (BOX, INDICES, F1, S2), (S3, S3, F3)),
    ),
    photometry._solve: ((*(F2,) * 6, F4, F3), F4, "bool[1]", (F1, F1), (F3, F3)),
    smoothing._filter_rows: (S1, S1, (S1, S1), (N,) * 4, N, S2),
    stamps._add_stamps: (S3, F1, SPLINE, BOX, (N, INDICES), S3),
}
_OTHER_METHODS: dict[Any, tuple[Any, ...]] = {
    matrix._sparse_product: (V, SPARSE, V),
    accelerated._extrapolate: (V, V, V, R, R, BOUNDS),
    directions.mark_unbound: (V, V, V, BOUNDS),
    directions._conjugate: (V, V, OPERAND, R),
    directions._nearest_bound: (V, V, V, BOUNDS),
    inner_outer._along_projected: (V, V, V, V, R, BOUNDS),
    inner_outer._fix_violated: (V, V, BOUNDS),
    inner_outer._update_face: (V, V, V, BOUNDS),
    interior.scaled_by_x: (V, V, V),
    interior._face: (V, V, V, BOUNDS),
    interior._release: (V, V, V, BOUNDS, R),
    interior._whiten: (V, V),
    multiplicative._multiply: (V, V, OPERAND, N, EXPONENT, (BOUNDS,), R),
    multiplicative._direction: (V, V, V, OPERAND, N, EXPONENT, (BOUNDS,), R),
    multiplicative._flux_gap: (V, V, OPERAND, N, EXPONENT, (BOUNDS,)),
    quasi_newton._products: (V, ROOT_POINT, (V,) * 4),
    quasi_newton._step: (V, ROOT_POINT, (V,) * 4, *(R,) * 5),
    quasi_newton._shorten: (V, V, R, R),
    richardson_lucy._ratio: (V, V, R, R, R),
    minimum._power_moments: (V, V, R),
    thresholds._projected_step: (V, V, BOUNDS),
    edges._lengths: (V, V, BYTES, STRIDES, OPERAND, R),
    edges._gradient: (V, V, SPLIT, V, BYTES, STRIDES, R),
    edges._remainder: (V, V, BYTES, STRIDES, OPERAND, R, R),
    filtered._apply_weight: (V, OPERAND),
    filtered._add: (V, SPLIT, V, V, R),
    penalties._polynomial: (V, V, SPLIT, OPERAND, R, R),
    penalty._add_derivative: (V, SPLIT, V, R),
    roughness._root: (V, V, R),
    roughness._lengths: (V, V, BYTES, STENCIL, OPERAND, R, R),
    roughness._gradient: (V, SPLIT, V, V, STENCIL, R, R),
}
_LEAST_SQUARES: dict[Any, tuple[Any, ...]] = {
    kernels.solve_alone: kernels.ALONE,
    kernels.in_turn: (INDICES, N, BATCH, SIDES, INDICES, F2, (*(F3,) * 8, "int64[2]")),
    kernels.in_lanes: (INDICES, N, BATCH, SIDES, B, "int64[2]", (*(F4,) * 6, F3, F3)),
    nonnegative._in_groups: (N, SIDES, F2, F1, (F2, F3, F1, F2), (F3, F4, F3, "int64[3]")),
    sparse.sweep_columns: (INDICES, "uint32[1]", F1, (F1,) * 4, F1, F1, N),
    validity.first_fault: (N, *(F2,) * 6),
    driver.in_turn: (INDICES, N, BATCH, SIDES, (B, N, "float64", N, B, F1, F1, INDICES, F2), INDICES, F2),
}
PARTS = {"nnls": _LEAST_SQUARES, "deconvolve": _SHARED | _DEFAULT_METHOD, "methods": _SHARED | _OTHER_METHODS}


def variants(parts: Any = PARTS, precisions: Any = PRECISIONS) -> list[Variant]:
    """Those of one kernel follow each other."""
    found = [Variant(one, as_written=True) for one in (calls.call, calls.prepare, threads.launch, threads.serve)]
    for part in parts:
        for (kernel, pattern), real in itertools.product(PARTS[part].items(), precisions):
            found += (_variant(kernel, signature, real) for signature in _signatures(pattern, real))
    return list(dict.fromkeys(found))


def _variant(kernel: Any, signature: tuple[Any, ...], real: str) -> Variant:
    """With what the backend passes to a kernel's loop besides its operands."""
    if not isinstance(kernel, Kernel):
        return kernel.variant(signature)
    if kernel.body.__code__.co_argcount > len(signature) + 1:  # it takes three indices
        return backend.box_launcher(kernel).variant((N, BOX, signature))
    tasks = backend.launcher(kernel, getattr(np, real))
    return tasks.variant((F2, signature) if kernel.sums + kernel.maxima else signature)


def _signatures(pattern: tuple[Any, ...], real: str) -> Iterator[tuple[Any, ...]]:
    def choices(item: Any) -> list[tuple[Any, ...]]:
        if isinstance(item, str):
            return [(item.replace("complex", PRECISIONS[real]).replace("real", real),)]
        if isinstance(item, list):
            return [signature for choice in item for signature in _signatures(choice, real)]
        return [(signature,) for signature in _signatures(item, real)]

    return (sum(parts, ()) for parts in itertools.product(*map(choices, pattern)))
