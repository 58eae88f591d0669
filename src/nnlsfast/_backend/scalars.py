"""Tracing of scalar arithmetic, so that a backend can run a whole step without returning to Python.

While a function is traced, each kernel's sum and each argument is a symbolic scalar, a `Cell`, and operations on cells
are recorded as instructions. The same function also runs on plain floats, provided that it branches with `where` rather
than `if`, and loops with `Backend.repeat`.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from nnlsfast._backend.kernel import formula

Scalar: TypeAlias = Any  # a float or a bool, or a cell

# An instruction is four integers: one of these, the cell to write or the instruction to go to, and two cells to read.
ADD, SUBTRACT, MULTIPLY, DIVIDE, ROOT, LESS, AT_MOST, EQUAL, COPY_IF, JUMP_IF, LAUNCH, CALL, END = range(13)
MAX_CELLS, MAX_VALUES = 512, 20  # the second counts arguments, and results
POSITION, TRUE, ARGUMENTS, RESULTS = 0, MAX_CELLS - 1, 1 + MAX_VALUES, 1  # cells, and the first of two ranges


class NotRecordableError(Exception):
    """The function needs a value on the host, so it must run step by step."""


@formula
def compute(code: Any, cells: Any, position: int) -> int:
    """Follow the instructions from `position`, and return that of the first which is not scalar."""
    while code[position] < LAUNCH:
        kind, target, a, b = code[position], code[position + 1], cells[code[position + 2]], cells[code[position + 3]]
        position += 4
        if kind == JUMP_IF:
            position = target if b else position
        elif kind <= MULTIPLY:
            cells[target] = a + b if kind == ADD else a - b if kind == SUBTRACT else a * b
        elif kind <= ROOT:
            cells[target] = (a / b if b else b) if kind == DIVIDE else math.sqrt(abs(a))
        elif kind <= EQUAL:
            cells[target] = 1.0 if (a < b if kind == LESS else a <= b if kind == AT_MOST else a == b) else 0.0
        elif b:
            cells[target] = a
    return position


class Tape:
    """The instructions that are written so far, and the first values of their cells."""

    def __init__(self) -> None:
        self.code: list[int] = []
        self.values = [0.0] * (ARGUMENTS + MAX_VALUES)
        self.true = Cell(self, TRUE)

    def cell(self, value: Scalar = 0.0) -> "Cell":
        """A new one for a constant."""
        if isinstance(value, Cell):
            return value
        if len(self.values) == TRUE:
            raise NotRecordableError
        self.values.append(float(value))
        return Cell(self, len(self.values) - 1)

    def write(self, kind: int, a: Scalar, b: Scalar, target: "Cell | None" = None) -> "Cell":
        target = self.cell() if target is None else target
        self.code += kind, target.index, self.cell(a).index, self.cell(b).index
        return target

    def copy(self, value: Scalar, target: "Cell | None" = None) -> "Cell":
        return self.write(COPY_IF, value, self.true, target)

    def jump(self, condition: Scalar, position: int = 0) -> int:
        """Return where its destination is written."""
        self.code += JUMP_IF, position, TRUE, self.cell(condition).index
        return len(self.code) - 3


def _operator(kind: int, is_reversed: bool = False) -> Callable[["Cell", Scalar], "Cell"]:
    return lambda a, b: a.tape.write(kind, b, a) if is_reversed else a.tape.write(kind, a, b)


class Cell:
    """A float64 that will be known when the program runs. As a condition, it is true unless it is 0."""

    __array_ufunc__ = None  # or NumPy's numbers would take it for an array

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    __add__ = __radd__ = __or__ = __ror__ = _operator(ADD)
    __mul__ = __rmul__ = __and__ = __rand__ = _operator(MULTIPLY)
    __sub__, __rsub__ = _operator(SUBTRACT), _operator(SUBTRACT, True)
    __truediv__, __rtruediv__ = _operator(DIVIDE), _operator(DIVIDE, True)
    __lt__, __gt__ = _operator(LESS), _operator(LESS, True)
    __le__, __ge__ = _operator(AT_MOST), _operator(AT_MOST, True)

    def __neg__(self) -> "Cell":
        return self * -1.0

    def __abs__(self) -> "Cell":
        return where(self < 0, -self, self)

    def __bool__(self) -> NoReturn:
        raise NotRecordableError

    __float__ = __bool__


class Counter(Cell):
    """A cell on which `+=` works in place, and so counts the passes of a loop too."""

    def __iadd__(self, amount: Scalar) -> "Counter":
        self.tape.write(ADD, self, amount, self)
        return self


def where(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    if not isinstance(condition, Cell):
        return if_true if condition else if_false
    return condition.tape.write(COPY_IF, if_true, condition, condition.tape.copy(if_false))


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return where(b > a, b, a)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return where(b < a, b, a)


def equal(a: Scalar, b: Scalar) -> Scalar:
    cell = a if isinstance(a, Cell) else b
    return cell.tape.write(EQUAL, a, b) if isinstance(cell, Cell) else a == b


def ratio(top: Scalar, bottom: Scalar, otherwise: float = 0.0) -> Scalar:
    """`otherwise` where `bottom` is 0."""
    if isinstance(bottom, Cell):
        return where(bottom, top / bottom, otherwise) if otherwise else top / bottom
    return top / bottom if bottom else otherwise


def root(value: Scalar) -> Scalar:
    return value.tape.write(ROOT, value, value) if isinstance(value, Cell) else math.sqrt(abs(value))
