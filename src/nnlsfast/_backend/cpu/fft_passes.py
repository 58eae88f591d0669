"""The three passes of a convolution by FFT on the CPU.

1. Each slab (a row of an image, a plane of a volume) is given its border and transformed.
2. Each block of columns is transformed along the first axis, multiplied by the transfer function and
   transformed back, all while it is in the cache.
3. Each slab is transformed back and cropped.

No padded array is ever stored, and slabs that padding leaves zero or cropping discards are not transformed.
An `axis` is a `Placement` as a tuple. Loading copies the border from its source; storing adds it back.
"""

from typing import Any

from nnlsfast._runtime.language import internal, overload
from nnlsfast._runtime.native import call_address
from nnlsfast._runtime.patterns import INDICES, INT, VECTOR, takes
from nnlsfast._runtime.raw_arrays import address
from nnlsfast._runtime.threads import parallel
from nnlsfast._runtime.transposition import TILE, prefetch, transpose_tile

BLOCK = 8  # columns transformed together: whole cache lines of each row
FORWARD, ADJOINT, SPECTRUM = range(3)
_AHEAD = 12  # rows; the processor's own prefetcher does not follow strides across pages
_AXIS_TYPES = (INDICES, INT, INT)
_PLAN_TYPES = (INT, INT)
_SLABS_TYPES = (
    VECTOR,
    (_AXIS_TYPES,) * 3,
    "complex[2]",
    ("real[2]", "complex[3]", "complex[3]"),
    _PLAN_TYPES,
    _PLAN_TYPES,
    INT,
)
_TRANSFER_TYPES = [("complex[2]",), ("real[2]",)]


@internal
def _execute(handle: tuple[int, int], source: Any, target: Any) -> None:
    call_address(handle[0], (handle[1], address(source), address(target)))


@internal
def _load_line(line: Any, values: Any, axis: Any) -> None:
    source, start, length = axis
    run = line[start : start + length]
    for j in range(length):
        run[j] = values[j]
    for low, high in ((0, start), (start + length, len(source))):
        for j in range(low, high):
            line[j] = values[source[j]] if source[j] >= 0 else 0


@internal
def _store_line(line: Any, values: Any, axis: Any) -> None:
    source, start, length = axis
    run = line[start : start + length]
    for j in range(length):
        values[j] = run[j]
    for low, high in ((0, start), (start + length, len(source))):
        for j in range(low, high):
            if source[j] >= 0:
                values[source[j]] += line[j]


@internal
def _load_columns(lines: Any, spectrum: Any, column: int, axis: Any) -> None:
    source, start, length = axis
    tiled = length - length % TILE
    for row in range(0, tiled, TILE):
        for ahead in range(row + _AHEAD, row + _AHEAD + TILE):
            prefetch(spectrum, ahead, column)
        for k in range(0, BLOCK, TILE):
            transpose_tile(spectrum, row, column + k, lines, k, start + row)
    for low, high in ((0, start), (start + tiled, len(source))):
        for j in range(low, high):
            for k in range(BLOCK):
                lines[k, j] = spectrum[source[j], column + k] if source[j] >= 0 else 0


@internal
def _store_columns(lines: Any, spectrum: Any, column: int, axis: Any) -> None:
    source, start, length = axis
    for low, high in ((0, start), (start + length, len(source))):
        for j in range(low, high):
            if source[j] >= 0:
                for k in range(BLOCK):
                    lines[k, start + source[j]] += lines[k, j]
    tiled = length - length % TILE
    for row in range(0, tiled, TILE):
        for k in range(0, BLOCK, TILE):
            transpose_tile(lines, k, start + row, spectrum, row, column + k)
    for row in range(tiled, length):
        for k in range(BLOCK):
            spectrum[row, column + k] = lines[k, start + row]


@takes(*_SLABS_TYPES)
@parallel
def load_slabs(task: int, thread: int, operands: Any) -> None:
    array, (first, middle, last), spectrum, scratch, row_plan, line_plan, group = operands
    line, plane, lines = scratch[0][thread], scratch[1][thread], scratch[2][thread]
    rows = middle[2]
    height = len(middle[0])
    width = last[2]
    for index in range(task * group, min((task + 1) * group, first[2])):
        for row in range(rows):
            _load_line(line, array[(index * rows + row) * width :], last)
            _execute(row_plan, line, plane[row] if height > 1 else spectrum[index])
        # A plane stays transposed in the spectrum: the next pass does not mind.
        for column in range(0, len(last[0]) // 2 + 1 if height > 1 else 0, BLOCK):
            _load_columns(lines, plane, column, middle)
            _execute(line_plan, lines, spectrum[index, column * height :])


@takes(*_SLABS_TYPES)
@parallel
def store_slabs(task: int, thread: int, operands: Any) -> None:
    array, (first, middle, last), spectrum, scratch, row_plan, line_plan, group = operands
    line, plane, lines = scratch[0][thread], scratch[1][thread], scratch[2][thread]
    rows = middle[2]
    height = len(middle[0])
    width = last[2]
    for index in range(task * group, min((task + 1) * group, first[2])):
        for column in range(0, len(last[0]) // 2 + 1 if height > 1 else 0, BLOCK):
            _execute(line_plan, spectrum[index, column * height :], lines)
            _store_columns(lines, plane, column, middle)
        for row in range(rows):
            _execute(row_plan, plane[row] if height > 1 else spectrum[index], line)
            _store_line(line, array[(index * rows + row) * width :], last)


def _apply(line: Any, transfer: Any, mode: int) -> None:
    raise NotImplementedError("compiled only")


@overload(_apply)
def _apply_by_type(line: Any, transfer: Any, mode: Any) -> Any:
    def real(line: Any, transfer: Any, mode: int) -> None:
        for j in range(len(transfer)):
            line[j] = complex(line[j].real * transfer[j], line[j].imag * transfer[j])

    def general(line: Any, transfer: Any, mode: int) -> None:
        if mode == FORWARD:
            for j in range(len(transfer)):
                line[j] *= transfer[j]
        elif mode == ADJOINT:
            for j in range(len(transfer)):
                line[j] *= transfer[j].conjugate()
        else:
            for j in range(len(transfer)):
                transfer[j] = line[j]

    return general if transfer.dtype == line.dtype else real


@takes(
    *("complex[2]", _AXIS_TYPES, _AXIS_TYPES, _TRANSFER_TYPES, "bool[1]", INT),
    *(("complex[3]", "complex[2]"), _PLAN_TYPES, _PLAN_TYPES, INT),
)
@parallel
def filter_columns(task: int, thread: int, operands: Any) -> None:
    """In mode `SPECTRUM` the transformed columns are written to `transfer` instead."""
    spectrum, axis_in, axis_out, transfer, passes, mode, scratch, forward, inverse, group = operands
    lines, transformed = scratch[0][thread], scratch[1][thread]
    for block in range(task * group, min((task + 1) * group, len(transfer))):
        column = block * BLOCK
        if not passes[block]:
            for row in range(axis_out[2]):
                for k in range(BLOCK):
                    spectrum[row, column + k] = 0
            continue
        _load_columns(lines, spectrum, column, axis_in)
        _execute(forward, lines, transformed)
        _apply(transformed, transfer[block], mode)
        if mode != SPECTRUM:
            _execute(inverse, transformed, lines)
            _store_columns(lines, spectrum, column, axis_out)
