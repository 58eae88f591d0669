"""A kernel's body as a CUDA grid: a grid-stride loop, then a reduction over each block and over the grid."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from nnlsfast._backend.cuda.cache import keep_on_disk
from nnlsfast._backend.cuda.cells import read_cells
from nnlsfast._backend.kernel import Kernel, formula, larger
from nnlsfast._backend.scalars import POSITION, compute
from nnlsfast._runtime import compiler as _compiler  # noqa: F401 (it tells Numba of the formulas)
from nnlsfast._runtime.bits import fold
from nnlsfast._runtime.language import named_after
from nnlsfast._util import device_arrays

# The simulator starts a Python thread for each of the grid's. Numba warns of a real grid below 128 blocks.
BLOCK, MIN_BLOCKS, MAX_BLOCKS = (4, 1, 3) if device_arrays.is_simulated() else (256, 128, 1024)

REDUCING_ARGUMENTS = 3

LaunchShape = tuple[int, int]  # blocks, and threads in each


@functools.cache
def compiled(function: Any) -> Any:
    """It is linked with nothing, so optimising at link time would only double the wait."""
    dispatcher = cuda.jit(function) if device_arrays.is_simulated() else cuda.jit(function, lto=False)
    if function.__qualname__.startswith("nnlsfast.") and not device_arrays.is_simulated():
        keep_on_disk(dispatcher)
    return dispatcher


def grid_for(blocks: int) -> LaunchShape:
    """For a function that strides over the grid, which may have more or fewer blocks than were asked for."""
    return min(max(blocks, MIN_BLOCKS), MAX_BLOCKS), BLOCK


def launch(function: Any, grid: LaunchShape, *arguments: Any) -> None:
    compiled(function)[grid](*arguments)


def prepared(function: Any, grid: LaunchShape, *arguments: Any, numbers: int = 0) -> Callable[..., None]:
    """A launch to repeat, whose arguments are typed and marshalled now: that is most of the cost of `launch`.

    The caller must keep the arrays alive. With `numbers`, the function has a last argument: a tuple of that many
    floats, which are given at each launch.
    """
    if device_arrays.is_simulated():
        return lambda *last: launch(function, grid, *arguments, *([last] if numbers else []))
    from cuda import core

    dispatcher = compiled(function)
    last = [(0.0,) * numbers] if numbers else []
    kernel = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, (*arguments, *last))))
    marshalled: list[Any] = []
    for kind, value in zip(kernel.argument_types, arguments, strict=False):
        kernel._prepare_args(kind, value, 0, [], marshalled)
    configuration = core.LaunchConfig(grid=grid[0], block=grid[1], shmem_size=0)
    code = kernel.library.get_cufunc().kernel
    return functools.partial(core.launch, dispatcher[grid].stream, configuration, code, *marshalled)


@functools.cache
def fused(first: Kernel, second: Kernel) -> Kernel:
    """Both bodies at each element. Its operands: the vector that sets the length, then a tuple for each."""
    one, two = first.body, second.body

    def both(i: int, vector: Any, for_one: Any, for_two: Any) -> Any:
        one(i, *for_one)
        return two(i, *for_two)

    both.__qualname__ = f"{one.__qualname__}_then_{two.__qualname__}"
    both.__module__ = two.__module__
    return Kernel(formula(both), second.sums, second.maxima)


@functools.cache
def boxed(kernel: Kernel) -> Kernel:
    """For a body with three indices. Its operands: the vector that fills the box, the box's shape, and the body's."""
    body = kernel.body

    def unravelled(i: int, vector: Any, shape: Any, operands: Any) -> None:
        body(i // (shape[1] * shape[2]), i // shape[2] % shape[1], i % shape[2], *operands)

    unravelled.__qualname__ = f"{body.__qualname__}_in_a_box"
    unravelled.__module__ = body.__module__
    return Kernel(formula(unravelled), 0, 0)


@functools.cache
def grid_function(kernel: Kernel, real: type, block: int) -> Any:
    """The function to launch, with `block` threads a block, which must be a power of two.

    Its first arguments are a program's cells and code, and its gate: see `program`. One that reduces takes `partials`,
    with a row for each block, and a zeroed `tickets` counter. The block that ends last sums the rows in a fixed order,
    so that runs repeat exactly, and takes the program on to its next reduction.
    """
    body, sums = kernel.body, kernel.sums
    reductions = kernel.sums + kernel.maxima
    zero = real(0)
    shared_shape = reductions, block
    nothing = (zero,) * reductions

    def plain(cells: Any, code: Any, gate: int, given: Any) -> None:
        if cells[POSITION] == gate:
            operands = read_cells(given, zero)
            for i in range(cuda.grid(1), len(operands[0]), cuda.gridsize(1)):
                body(i, *operands)

    def reducing(cells: Any, code: Any, gate: int, partials: Any, tickets: Any, given: Any) -> None:
        if cells[POSITION] != gate:
            return
        totals = nothing
        operands = read_cells(given, zero)
        for i in range(cuda.grid(1), len(operands[0]), cuda.gridsize(1)):
            totals = fold(totals, body(i, *operands), sums)

        shared = cuda.shared.array(shared_shape, np.float64)
        is_last = cuda.shared.array(1, np.bool_)
        thread = cuda.threadIdx.x
        for k in range(reductions):
            shared[k, thread] = totals[k]
        _reduce_block(shared, partials, cuda.blockIdx.x, sums)
        if thread == 0:
            cuda.threadfence()
            is_last[0] = cuda.atomic.add(tickets, 0, 1) == cuda.gridDim.x - 1
        cuda.syncthreads()
        if is_last[0]:  # every other block has passed the gate, and written its row
            cuda.threadfence()
            for k in range(reductions):
                total = 0.0
                for row in range(thread, cuda.gridDim.x, block):
                    total = total + partials[row, k] if k < sums else larger(total, partials[row, k])
                shared[k, thread] = total
            _reduce_block(shared, partials, 0, sums)
            if thread == 0:
                for k in range(reductions):
                    cells[code[gate + 1] + k] = partials[0, k]
                tickets[0] = 0
                cells[POSITION] = compute(code, cells, gate + 4)

    function = named_after(body)(reducing if reductions else plain)
    function.__qualname__ += f"_{real.__name__}"
    return function


@cuda.jit(device=True)
def _reduce_block(shared: Any, out: Any, row: int, sums: int) -> None:
    """Reduce each line of `shared`, pairwise, into `out[row]`."""
    thread = cuda.threadIdx.x
    half = shared.shape[1] // 2
    while half:
        cuda.syncthreads()
        if thread < half:
            for k in range(shared.shape[0]):
                mine, other = shared[k, thread], shared[k, thread + half]
                shared[k, thread] = mine + other if k < sums else larger(mine, other)
        half //= 2
    if thread == 0:
        for k in range(shared.shape[0]):
            out[row, k] = shared[k, 0]
