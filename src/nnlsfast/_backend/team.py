"""Our own threads, which share the numbered tasks of one job at a time.

Numba's and FFTW's OpenMP runtimes hang or abort in a forked child, and Numba's work queue aborts when two
threads call at once, so neither is used. Here a caller posts its job on a board and starts on the tasks
itself. Helpers that poll the board, outside the GIL, join within microseconds, and end after a few idle
milliseconds. A caller never waits for a helper to arrive, and works alone if the board is taken.
"""

import atexit
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.compiler import entry_point, internal, named_after
from nnlsfast._backend.machine import MAX_THREADS
from nnlsfast._backend.native import as_job, atomic_add, atomic_load, atomic_swap, call_address, swap_flush_mode

Board = NDArray[np.int64]

_IDLE_POLLS = 4000
_LINE = 16  # words between slots that different threads write, to keep them on separate cache lines
_OPEN, _FUNCTION, _PAYLOAD, _THREADS, _FLUSH, _YIELD, _QUIT = range(7)
_TAKEN, _SERIAL, _JOINED, _FAILED = range(_LINE, _LINE + 4)
_LANES = 2 * _LINE  # one line per thread: its next task, and the end of its share


@internal
def _work(board: Board, thread: int) -> None:
    """Do this thread's share, which keeps its data in its cache from job to job, then help the others."""
    threads = board[_THREADS]
    mode = swap_flush_mode(board[_FLUSH] != 0)
    for offset in range(threads):
        lane = _LANES + _LINE * ((thread + offset) % threads)
        index = atomic_add(board, lane, 1)
        while index < board[lane + 1]:
            if call_address(board[_FUNCTION], (board[_PAYLOAD], index, thread)):
                atomic_swap(board, _FAILED, 1)
            index = atomic_add(board, lane, 1)
    swap_flush_mode(mode)


@internal
def distribute(board: Board, threads: int, flush: bool, count: int, job: tuple[int, int]) -> None:
    """Run tasks 0 to `count - 1` of a job, and return when all are done."""
    failed = 0
    if threads > 1 and atomic_swap(board, _TAKEN, 1) == 0:
        board[_FUNCTION], board[_PAYLOAD] = job
        board[_THREADS], board[_FLUSH] = threads, flush
        for thread in range(threads):
            board[_LANES + _LINE * thread] = count * thread // threads
            board[_LANES + _LINE * thread + 1] = count * (thread + 1) // threads
        board[_SERIAL] += 1
        atomic_swap(board, _OPEN, board[_SERIAL])
        _work(board, np.int64(0))
        atomic_swap(board, _OPEN, 0)
        while atomic_load(board, _JOINED):
            call_address(board[_YIELD], ())
        failed = atomic_swap(board, _FAILED, 0)
        atomic_swap(board, _TAKEN, 0)
    else:
        mode = swap_flush_mode(flush)
        for index in range(count):
            failed |= call_address(job[0], (job[1], index, 0))
        swap_flush_mode(mode)
    if failed:
        raise RuntimeError("a compiled kernel failed; this is a bug in nnlsfast, please report it")


@entry_point
def _help(board: Board, thread: int, polls: int) -> None:
    done, idle = 0, 0
    while idle < polls and not atomic_load(board, _QUIT):
        serial = atomic_load(board, _OPEN)
        if serial != 0 and serial != done:
            atomic_add(board, _JOINED, 1)
            # The job may have closed meanwhile. If it has not, its caller now waits for us.
            if atomic_load(board, _OPEN) == serial and thread < board[_THREADS]:
                _work(board, thread)
                idle = 0
            atomic_add(board, _JOINED, -1)
            done = serial
        idle += 1
        call_address(board[_YIELD], ())


class _Team:
    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        """Start afresh, as a forked child must: it inherits the board but none of the threads."""
        self.board: Board = np.zeros(_LANES + _LINE * MAX_THREADS, np.int64)
        self._system = system = ctypes.cdll.kernel32 if sys.platform == "win32" else ctypes.CDLL(None)
        give_way = system.SwitchToThread if sys.platform == "win32" else system.sched_yield
        self.board[_YIELD] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
        self._helpers: dict[int, threading.Thread] = {}
        self._present = 1  # threads 0 to `_present - 1` are known to run
        self._lock = threading.Lock()

    def gather(self, threads: int) -> Board:
        """The board, with helpers on their way for a job of `threads` threads."""
        if threads > self._present:
            self._recruit(threads)
        return self.board

    def dismiss(self) -> None:
        """Get the helpers out of compiled code before the interpreter unloads it."""
        self.board[_QUIT] = 1
        with self._lock:
            helpers = list(self._helpers.values())
        for helper in helpers:
            helper.join(1.0)

    def _recruit(self, threads: int) -> None:
        _help(self.board, 0, 0)  # compile here: a helper doing so would hold Numba's lock across a fork
        # Where the system grants no more threads, the caller does the work alone.
        with self._lock, suppress(RuntimeError):
            for number in set(range(1, threads)) - self._helpers.keys():
                helper = threading.Thread(target=self._serve, args=(number,), name="nnlsfast", daemon=True)
                helper.start()
                self._helpers[number] = helper
                self._steer_away(helper)
            self._present = max(self._present, threads)

    def _steer_away(self, helper: threading.Thread) -> None:
        """Linux may leave a new thread on its parent's processor for longer than a whole solve takes."""
        if sys.platform == "linux" and helper.native_id is not None:
            with suppress(OSError):
                others = os.sched_getaffinity(0) - {self._system.sched_getcpu()}
                os.sched_setaffinity(helper.native_id, others)

    def _serve(self, number: int) -> None:
        _help(self.board, number, _IDLE_POLLS)
        with self._lock:
            del self._helpers[number]
            self._present = min(self._present, number)


team = _Team()
atexit.register(team.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=team.renew)


def parallel(task: Callable[[int, int, Any], None]) -> Callable[[int, bool, int, Any], None]:
    """Turn `task(index, thread, operands)` into `run(threads, flush, count, operands)`."""
    compiled = internal(task)

    @entry_point
    @named_after(task)
    def launch(board: Board, threads: int, flush: bool, count: int, operands: Any) -> None:
        distribute(board, threads, flush, count, as_job(compiled, operands))

    def run(threads: int, flush: bool, count: int, operands: Any) -> None:
        threads = min(threads, count)
        launch(team.gather(threads), threads, flush, count, operands)

    return run
