"""Right-hand sides in the types in which cameras and scanners store them. One compiled kernel reads them all."""

from typing import Any, NamedTuple

import numpy as np

from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._nnls.solvers.algebra import Array, padded
from nnlsfast._nnls.solvers.problem import DEFAULT, Batch, own, weighted
from nnlsfast._runtime.lanes import prefetch
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import INT
from nnlsfast._runtime.raw_arrays import reshaped

STORED = tuple(map(np.dtype, ["f8", "f4", "u1", "u2", "i2", "i4", "i8"]))
_CACHE_LINE = 64  # bytes
SIDES_TYPES = ("uint8[2]", INT, INT, "float64[3]")


class Sides(NamedTuple):
    """The `rows` of a batch's `B` as bytes. Their type has the place `kind` in `STORED`."""

    rows: Array
    kind: int
    length: int
    converted: Array  # for each thread, the row that it is solving


def for_tasks(batch: Batch, threads: int) -> tuple[Batch, Sides]:
    """As a kernel takes them. The batch keeps its `B` only if that needs no conversion."""
    kind = STORED.index(batch.B.dtype)
    length = batch.B.shape[1]
    converted = aligned_zeros((threads, 1, padded(length)), float) if kind else DEFAULT[None]
    return batch._replace(B=DEFAULT) if kind else batch, Sides(batch.B.view(np.uint8), kind, length, converted)


@inlined
def batch_of_thread(fields: Any, sides: Sides, thread: int) -> Batch:
    """Call `fetch` before each of its problems is loaded."""
    A, which, roots, B, lower, upper, l1, ridge, total, data_rows, is_warm, X, norms = fields
    B = sides.converted[thread] if sides.kind else B
    return Batch(A, which, roots, B, lower, upper, l1, ridge, total, data_rows, is_warm, X, norms)


@inlined
def fetch(k: int, sides: Sides, batch: Batch) -> None:
    if sides.kind:
        read_weighted(k, sides, batch.B[0, :0], batch.B[0])


@inlined
def anticipate(k: int, sides: Sides) -> None:
    """Start to bring the row of a later problem into the cache."""
    for i in range(0, sides.rows.shape[1], _CACHE_LINE):
        prefetch(sides.rows[min(k, len(sides.rows) - 1)], i)


@internal
def read_weighted(k: int, sides: Sides, roots: Array, out: Array) -> float:
    """As `weighted`, for the right-hand side of problem `k`."""
    row = own(sides.rows, k)
    shape = (sides.length,)
    if sides.kind == 0:
        return weighted(reshaped(row, np.float64, shape), roots, out)
    if sides.kind == 1:
        return weighted(reshaped(row, np.float32, shape), roots, out)
    if sides.kind == 2:
        return weighted(row, roots, out)
    if sides.kind == 3:
        return weighted(reshaped(row, np.uint16, shape), roots, out)
    if sides.kind == 4:
        return weighted(reshaped(row, np.int16, shape), roots, out)
    if sides.kind == 5:
        return weighted(reshaped(row, np.int32, shape), roots, out)
    return weighted(reshaped(row, np.int64, shape), roots, out)
