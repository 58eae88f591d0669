"""On CUDA, the host issues all of a program's launches at once, and then waits once.

The block that ends a reduction follows the scalar instructions up to the next, and leaves that position in a cell.
Each launch has a gate, and does nothing unless the program stands there. So the host can issue several passes of a
loop without knowing how many are needed. If they were too few, it issues the rest again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import cuda

from nnlsfast._backend.cuda import launch
from nnlsfast._backend.kernel import Vector
from nnlsfast._backend.program import Pass, Program
from nnlsfast._backend.scalars import (
    ARGUMENTS,
    LAUNCH,
    MAX_CELLS,
    MAX_VALUES,
    POSITION,
    RESULTS,
    Cell,
    NotRecordableError,
    Scalar,
    compute,
)
from nnlsfast._runtime.language import named_after
from nnlsfast._util.device_arrays import empty, to_device

_MIN_PASSES, _MAX_PASSES = 3, 8


@named_after(compute)  # only functions with such a name are kept on disk
def begin(cells: Vector, code: Vector, arguments: tuple[float, ...]) -> None:
    if cuda.grid(1) == 0:
        for k in range(MAX_VALUES):
            cells[ARGUMENTS + k] = arguments[k]
        cells[POSITION] = compute(code, cells, 0)


@dataclass
class _Loop:
    """A range of steps, and how often to issue it."""

    start: int
    stop: int
    count: Cell
    has_calls: bool  # which have no gate, so that a pass too many costs a transform
    passes: int


class CudaProgram(Program):
    """Its launches are marshalled once, when it is finished."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = empty(MAX_CELLS)
        self._steps: list[Any] = []  # a call, or a position with the arguments of `launch`
        self._loops: list[_Loop] = []

    def operand(self, cell: Cell) -> Any:
        """See `cells.read_cells`."""
        return ((self.cells[cell.index : cell.index + 1],),)

    def launch(self, function: Any, blocks: int, arguments: Any, reductions: int) -> list[Cell]:
        self._steps.append((len(self.tape.code), function, launch.grid_for(blocks), arguments))
        return self.write_launch(reductions) if reductions else []

    def call(self, function: Callable[[], Any]) -> None:
        self._steps.append(function)

    def repeat(self, body: Pass, state: Sequence[Scalar], unless: Scalar) -> Sequence[Scalar]:
        start = len(self._steps)
        is_settled = self._ends_with_a_reduction()
        *state, count = super().repeat(lambda *given: (*body(*given[:-1]), given[-1] + 1), (*state, 1), unless)
        if len(self._steps) > start:
            # Any other launch would take its gate from the wrong side of a jump.
            if not self._ends_with_a_reduction() or (isinstance(unless, Cell) and not is_settled):
                raise NotRecordableError
            has_calls = any(map(callable, self._steps[start:]))
            self._loops.append(_Loop(start, len(self._steps), count, has_calls, _MIN_PASSES))
        return state

    def finish(self, results: Sequence[Scalar]) -> None:
        super().finish([*results, *(loop.count for loop in self._loops)])

    def _ends_with_a_reduction(self) -> bool:
        return not self._steps or (not callable(last := self._steps[-1]) and len(last[3]) == launch.REDUCING_ARGUMENTS)

    def _load(self, code: Any, values: Any) -> None:
        stops = 4 * np.flatnonzero(code[::4] >= LAUNCH)
        self._gates = [0 if callable(one) else int(stops[np.searchsorted(stops, one[0])]) for one in self._steps]
        self._code = to_device(code)
        self._end = stops[-1]
        self.cells.copy_to_device(values)
        self._answer = self.cells[: RESULTS + self._results]
        self._on_host = cuda.pinned_array(RESULTS + self._results, np.float64)
        self._begin = launch.prepared(begin, launch.grid_for(1), self.cells, self._code, numbers=MAX_VALUES)
        self._ready = [
            step if callable(step) else launch.prepared(step[1], step[2], self.cells, self._code, gate, *step[3])
            for step, gate in zip(self._steps, self._gates, strict=True)
        ]

    def __call__(self, *arguments: float) -> Sequence[float]:
        self._begin(*map(float, arguments), *[0.0] * (MAX_VALUES - len(arguments)))
        first = 0
        while (position := self._issue(first)) != self._end:
            loop = next(loop for loop in self._loops if position in self._gates[loop.start : loop.stop])
            first = loop.start
            loop.passes = min(2 * loop.passes, _MAX_PASSES)
        results = self._on_host[RESULTS:].tolist()
        for loop in reversed(self._loops):
            needed = int(results.pop())
            loop.passes = min(needed, _MAX_PASSES) if loop.has_calls else loop.passes
        return results

    def _issue(self, first: int) -> int:
        """Wait for all steps from `first`, and return where the program stands."""
        order = list(range(len(self._steps)))
        for loop in reversed(self._loops):
            order[loop.start : loop.stop] *= loop.passes
        for k in order[order.index(first) :] if order else ():
            self._ready[k]()
        self._answer.copy_to_host(self._on_host)
        return int(self._on_host[POSITION])
