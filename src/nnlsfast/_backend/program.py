"""Launches with the scalar instructions between them, which a backend runs without coming back to Python."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnlsfast._backend.scalars import (
    ARGUMENTS,
    END,
    LAUNCH,
    MAX_CELLS,
    MAX_VALUES,
    RESULTS,
    Cell,
    NotRecordableError,
    Scalar,
    Tape,
)

Pass = Callable[..., Sequence[Scalar]]  # from a loop's state: whether to leave it as it is, and then the next state


class Program(ABC):
    """A backend fills it while a function is recorded, and `finish` makes it ready to call."""

    cells: Any  # on the device

    def __init__(self) -> None:
        self.tape = Tape()
        self._results = 0

    def arguments(self, count: int) -> list[Cell]:
        return [Cell(self.tape, ARGUMENTS + k) for k in range(count)]

    @abstractmethod
    def operand(self, cell: Cell) -> Any:
        """What a kernel takes for a number that the program will have computed."""

    def write_launch(self, reductions: int, job: int = 0) -> list[Cell]:
        """The cells that its reductions will fill."""
        totals = [self.tape.cell() for _ in range(reductions)]
        self.tape.code += LAUNCH, totals[0].index if totals else 0, job, 0
        return totals

    def repeat(self, body: Pass, state: Sequence[Scalar], unless: Scalar) -> Sequence[Scalar]:
        tape = self.tape
        carried = [tape.copy(value) for value in state]
        skip = tape.jump(unless)
        start = len(tape.code)
        is_done, *following = body(*carried)
        following = [tape.copy(value) for value in following]
        leave = tape.jump(is_done)
        for value, cell in zip(following, carried, strict=True):
            tape.copy(value, cell)
        tape.jump(tape.true, start)
        tape.code[skip] = tape.code[leave] = len(tape.code)
        return carried

    def finish(self, results: Sequence[Scalar]) -> None:
        tape = self.tape
        self._results = len(results)
        if len(results) > MAX_VALUES:
            raise NotRecordableError
        for k, value in enumerate(results):
            tape.copy(value, Cell(tape, RESULTS + k))
        tape.code += END, 0, 0, 0
        values = np.ones(MAX_CELLS)
        values[: len(tape.values)] = tape.values
        self._load(np.array(tape.code), values)

    @abstractmethod
    def _load(self, code: Any, values: Any) -> None: ...

    @abstractmethod
    def call(self, function: Callable[[], Any]) -> None:
        """Record a library's work on scratch space, such as a transform."""

    @abstractmethod
    def __call__(self, *arguments: float) -> Sequence[float]: ...
