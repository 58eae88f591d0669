"""On the CPU, one compiled loop runs a program's jobs and its instructions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import MAX_REDUCTIONS
from nnlsfast._backend.program import Program
from nnlsfast._backend.scalars import ARGUMENTS, CALL, LAUNCH, MAX_CELLS, RESULTS, Cell, NotRecordableError, compute
from nnlsfast._runtime.calls import Compiled, fail
from nnlsfast._runtime.language import internal
from nnlsfast._runtime.native import floats_at
from nnlsfast._runtime.patterns import INDICES, INT, takes
from nnlsfast._runtime.threads import Tasks, UsersTasks, distribute, pool


@internal
def _total(partials: Any, tasks: int, k: int, is_sum: bool) -> float:
    total = partials[k]
    for task in range(1, tasks):
        value = partials[task * MAX_REDUCTIONS + k]
        total = total + value if is_sum else value if value > total else total
    return total


@takes(INT, INT, INT, INT)
@Compiled
def combine(address: int, tasks: int, sums: int, reductions: int) -> int:
    """Reduce the rows of `partials`, in order, into the first."""
    for k in range(reductions):
        floats_at(address)[k] = _total(floats_at(address), tasks, k, k < sums)
    return reductions


@takes(INT, INT, INDICES, "float64[1]", "int64[2]")
@functools.partial(Compiled, as_written=True)
def follow(control: int, position: int, code: Any, cells: Any, jobs: Any) -> int:
    """Return at the end, or where Python must make a call. If a job fails, return -1."""
    position = compute(code, cells, position)
    while code[position] == LAUNCH:
        job = jobs[code[position + 2]]
        if distribute(control, job[0], job[1], job[2], job[3], job[4]):
            return -1
        for k in range(job[7]):
            cells[code[position + 1] + k] = _total(floats_at(job[5]), job[2], k, k < job[6])
        position = compute(code, cells, position + 4)
    return position


class CpuProgram(Program):
    """It keeps the operands of its jobs alive."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = np.empty(MAX_CELLS)
        self._threads = 1
        self._jobs: list[tuple[int, ...]] = []
        self._kept: list[Any] = []
        self._calls: dict[int, Callable[[], Any]] = {}

    def operand(self, cell: Cell) -> Any:
        return self.cells[cell.index, ...]

    def launch(
        self, tasks: Tasks, threads: int, flush: bool, count: int, operands: Any, sums: int = 0, reductions: int = 0
    ) -> list[Cell]:
        """With reductions, the operands start with `partials`."""
        if isinstance(tasks, UsersTasks):
            raise NotRecordableError
        function, payload = tasks.prepare(operands)
        threads = min(threads, count)
        partials = operands[0].ctypes.data if reductions else 0
        self._jobs.append((threads, flush, count, function, payload.ctypes.data, partials, sums, reductions))
        self._kept += operands, payload
        self._threads = max(self._threads, threads)
        return self.write_launch(reductions, len(self._jobs) - 1)

    def call(self, function: Callable[[], Any]) -> None:
        self._calls[len(self.tape.code)] = function
        self.tape.code += CALL, 0, 0, 0

    def _load(self, code: Any, values: Any) -> None:
        self.cells[:] = values
        self._arrays = code, self.cells, np.array(self._jobs, np.int64).reshape(-1, 8)

    def __call__(self, *arguments: float) -> Sequence[float]:
        self.cells[ARGUMENTS : ARGUMENTS + len(arguments)] = arguments
        position = int(follow.run(pool.ready(self._threads), 0, *self._arrays))
        while position in self._calls:
            self._calls[position]()
            position = int(follow.run(pool.ready(self._threads), position + 4, *self._arrays))
        if position < 0:
            fail()
        return self.cells[RESULTS : RESULTS + self._results].tolist()
