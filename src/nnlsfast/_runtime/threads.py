"""Our own threads, which share the numbered tasks of one job at a time.

Numba's and FFTW's OpenMP runtimes hang or abort in a forked child, and Numba's work queue aborts when two
threads call at once, so neither is used. Here a caller writes its job into a control block and starts on the
tasks itself. Helpers that poll the block, outside the GIL, join within microseconds, and end after a few idle
milliseconds. A caller never waits for a helper to arrive, and works alone if the block is taken.
"""

import atexit
import ctypes
import functools
import os
import sys
import threading
from contextlib import suppress
from typing import Any

import numpy as np

from nnlsfast._runtime import calls
from nnlsfast._runtime.code import Variant
from nnlsfast._runtime.language import internal
from nnlsfast._runtime.machine import MAX_THREADS
from nnlsfast._runtime.native import (
    STACK_WORDS,
    atomic_add,
    atomic_load,
    atomic_swap,
    call_address,
    stack_memory,
    swap_flush_mode,
    words_at,
)

_IDLE_POLLS = 4000
_LINE = 16  # words between slots that different threads write, to keep them on separate cache lines
_OPEN, _FUNCTION, _PAYLOAD, _THREADS, _FLUSH, _YIELD, _QUIT = range(7)
_TAKEN, _SERIAL, _JOINED, _FAILED = range(_LINE, _LINE + 4)
_LANES = 2 * _LINE  # one line per thread: its next task, and the end of its share


@internal
def _work(control: Any, thread: int) -> None:
    """Do this thread's share, which keeps its data in its cache from job to job, then help the others."""
    threads = control[_THREADS]
    mode = swap_flush_mode(control[_FLUSH] != 0)
    for offset in range(threads):
        lane = _LANES + _LINE * ((thread + offset) % threads)
        index = atomic_add(control, lane, 1)
        while index < control[lane + 1]:
            if call_address(control[_FUNCTION], (control[_PAYLOAD], index, thread)):
                atomic_swap(control, _FAILED, 1)
            index = atomic_add(control, lane, 1)
    swap_flush_mode(mode)


@internal
def distribute(address: int, threads: int, flush: int, count: int, function: int, payload: int) -> int:
    """Run tasks 0 to `count - 1` of a job. When all are done, return whether any failed."""
    control = words_at(address)
    failed = 0
    if threads > 1 and atomic_swap(control, _TAKEN, 1) == 0:
        control[_FUNCTION] = function
        control[_PAYLOAD] = payload
        control[_THREADS] = threads
        control[_FLUSH] = flush
        for thread in range(threads):
            control[_LANES + _LINE * thread] = count * thread // threads
            control[_LANES + _LINE * thread + 1] = count * (thread + 1) // threads
        control[_SERIAL] += 1
        atomic_swap(control, _OPEN, control[_SERIAL])
        _work(control, np.int64(0))  # type: ignore[arg-type]
        atomic_swap(control, _OPEN, 0)
        while atomic_load(control, _JOINED):
            call_address(control[_YIELD], ())
        failed = atomic_swap(control, _FAILED, 0)
        atomic_swap(control, _TAKEN, 0)
    else:
        mode = swap_flush_mode(flush != 0)
        for index in range(count):
            failed |= call_address(function, (payload, index, 0))
        swap_flush_mode(mode)
    return failed


def serve(address: int, thread: int, polls: int) -> int:
    """The main loop of a helper thread."""
    control = words_at(address)
    done, idle = 0, 0
    while idle < polls and not atomic_load(control, _QUIT):
        serial = atomic_load(control, _OPEN)
        if serial != 0 and serial != done:
            atomic_add(control, _JOINED, 1)
            # The job may have closed meanwhile. If it has not, its caller now waits for us.
            if atomic_load(control, _OPEN) == serial and thread < control[_THREADS]:
                _work(control, thread)
                idle = 0
            atomic_add(control, _JOINED, -1)
            done = serial
        idle += 1
        call_address(control[_YIELD], ())
    return 0


class _Pool:
    """The helper threads of this process."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        """Start afresh, as a forked child must: it inherits the control block but none of the threads."""
        self.control = calls.kept_for_good(np.zeros(_LANES + _LINE * MAX_THREADS, np.int64))
        self._address = self.control.ctypes.data
        self._system = system = ctypes.cdll.kernel32 if sys.platform == "win32" else ctypes.CDLL(None)
        yield_processor = system.SwitchToThread if sys.platform == "win32" else system.sched_yield
        self.control[_YIELD] = ctypes.cast(yield_processor, ctypes.c_void_p).value or 0
        self._helpers: dict[int, threading.Thread] = {}
        self._present = 1  # threads 0 to `_present - 1` are known to run
        self._lock = threading.Lock()

    def ready(self, threads: int) -> int:
        """The address of the control block, with helpers on their way for a job of `threads` threads."""
        if threads > self._present:
            self._start_helpers(threads)
        return self._address

    def shut_down(self) -> None:
        """Get the helpers out of compiled code before the interpreter unloads it."""
        self.control[_QUIT] = 1
        with self._lock:
            helpers = list(self._helpers.values())
        for helper in helpers:
            helper.join(1.0)

    def _start_helpers(self, threads: int) -> None:
        loop = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)(Variant(serve, as_written=True).address())
        # Where the system grants no more threads, the caller does the work alone.
        with self._lock, suppress(RuntimeError):
            for number in set(range(1, threads)) - self._helpers.keys():
                helper = threading.Thread(target=self._serve, args=(loop, number), name="nnlsfast", daemon=True)
                helper.start()
                self._helpers[number] = helper
                self._move_off_this_processor(helper)
            self._present = max(self._present, threads)

    def _move_off_this_processor(self, helper: threading.Thread) -> None:
        """Linux may leave a new thread on its parent's processor for longer than a whole solve takes."""
        if sys.platform == "linux" and helper.native_id is not None:
            with suppress(OSError):
                others = os.sched_getaffinity(0) - {self._system.sched_getcpu()}
                os.sched_setaffinity(helper.native_id, others)

    def _serve(self, loop: Any, number: int) -> None:
        loop(self._address, number, _IDLE_POLLS)
        with self._lock:
            del self._helpers[number]
            self._present = min(self._present, number)


pool = _Pool()
atexit.register(pool.shut_down)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.renew)


def launch(variants: int, arguments: int, _: int) -> int:
    """For Python, `(control, threads, flush, count, operands)`: run a job."""
    payload = stack_memory()
    function = calls.resolve(variants, calls.item(arguments, 4), payload)
    if not function:
        return 0
    control, threads = calls.integer(arguments, 0), calls.integer(arguments, 1)
    flush, count = calls.integer(arguments, 2), calls.integer(arguments, 3)
    state = calls.leave_python()
    return calls.return_to_python(state, distribute(control, threads, flush, count, function, payload), 0.0)


class Tasks(calls.Compiled):
    """`task(index, thread, operands)`, compiled for the threads to share."""

    is_task = True

    def __call__(self, threads: int, flush: bool, count: int, operands: tuple[Any, ...]) -> None:
        threads = threads if threads < count else count
        if self._launch(pool.ready(threads), threads, flush, count, operands):
            calls.fail()

    def prepare(self, operands: tuple[Any, ...]) -> tuple[int, Any]:
        """The function and the payload for `distribute`, which are valid for as long as the operands live."""
        payload = np.empty(STACK_WORDS, np.int64)
        return self._prepare(payload.ctypes.data, operands), payload

    @functools.cached_property
    def _launch(self) -> Any:
        return self._builtin(launch)

    @functools.cached_property
    def _prepare(self) -> Any:
        return self._builtin(calls.prepare)


class UsersTasks(Tasks):
    """A user's task may depend on anything, so no digest could tell when saved code is stale. It gets whole arrays."""

    @functools.cached_property
    def _launch(self) -> Any:
        from nnlsfast._runtime import compiler

        return compiler.launcher(self.function, distribute)


parallel = Tasks  # as a decorator
