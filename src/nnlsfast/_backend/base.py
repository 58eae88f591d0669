"""The interface that every backend implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnlsfast._backend.bands import Bands
from nnlsfast._backend.factors import Factors, Shape
from nnlsfast._backend.grid import Grid
from nnlsfast._backend.kernel import Kernel, Operand, Vector
from nnlsfast._backend.program import Pass, Program
from nnlsfast._backend.scalars import Cell, Counter, NotRecordableError, Scalar

Field = NDArray[Any] | float  # a value for every element, or one for all


class Product(Protocol):
    """A linear operator made ready on a backend."""

    @property
    def in_place(self) -> bool:
        """Whether `out` may share memory with the input."""

    def forward(self, x: Vector, out: Vector) -> None: ...

    def adjoint(self, y: Vector, out: Vector) -> None: ...


class Fourier(Protocol):
    """The discrete Fourier transform of a real array of one shape."""

    spectrum: Vector  # half of it, as real and imaginary parts in turn, in an order of the backend's choosing

    def transform(self, array: Vector) -> Vector:
        """Overwrite `spectrum`, and return it. `array` may lie in its memory."""


class Backend(ABC):
    """A device and a precision: it holds vectors, runs kernels and makes operators ready."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.eps = float(np.finfo(self.dtype.name).eps)
        self._real: Any = self.dtype.type
        self._recording: Any = None  # the program that is being written

    @abstractmethod
    def zeros(self, size: int) -> Vector: ...

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        """Scratch space of any shape and type."""

    @abstractmethod
    def upload(self, array: NDArray[Any]) -> Vector:
        """A flat vector of the array's values and type, which may share its memory: only read it."""

    @abstractmethod
    def download(self, vector: Vector) -> NDArray[Any]:
        """The vector's values, which may share its memory."""

    @abstractmethod
    def run(self, kernel: Kernel, *operands: Any) -> Sequence[Scalar]:
        """Run a kernel over the elements of its first operand, and return its reductions."""

    @abstractmethod
    def run_box(self, kernel: Kernel, shape: tuple[int, ...], *operands: Any) -> None:
        """Run a kernel whose body takes three indices, rather than one, at each place of a box of that shape."""

    def compiled(self, function: Callable[..., Sequence[Scalar]]) -> Callable[..., Sequence[float]]:
        """A function of floats that runs kernels on fixed vectors, as one program: see `scalars`.

        It is recorded at its first call, so it must change nothing else, and take the same course at every call.
        """
        ready: list[Callable[..., Sequence[float]]] = []

        def call(*arguments: float) -> Sequence[float]:
            if not ready:
                ready.append(self._recorded(function, len(arguments)))
            return ready[0](*arguments)

        return call

    def repeat(self, body: Pass, *state: Scalar, unless: Scalar = False) -> Sequence[Scalar]:
        """A loop that can be recorded. It returns the state of its last pass."""
        if self._recording:
            return self._recording.repeat(body, state, unless)
        while not unless:
            unless, *following = body(*state)
            state = state if unless else tuple(following)
        return state

    def counter(self) -> Scalar:
        """A zero to count on with `+=`."""
        return Counter(self._recording.tape, self._recording.tape.copy(0).index) if self._recording else 0

    def call(self, function: Callable[[], Any]) -> None:
        """Have another library work on our vectors, now or as a step of the program."""
        if self._recording:
            self._recording.call(function)
        else:
            function()

    def need_host(self) -> None:
        """Declare that Python is about to read a vector, which makes the current function impossible to record."""
        if self._recording:
            raise NotRecordableError

    @abstractmethod
    def _new_program(self) -> Program: ...

    def _recorded(self, function: Callable[..., Sequence[Scalar]], count: int) -> Callable[..., Sequence[float]]:
        self._recording = program = self._new_program()
        try:
            program.finish(function(*program.arguments(count)))
        except NotRecordableError:
            return function
        finally:
            self._recording = None
        return program

    def _as_operands(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        if program := self._recording:
            operands = [program.operand(value) if isinstance(value, Cell) else value for value in operands]
        return self.in_precision(operands)

    def in_precision(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        """`run` converts the floats among its operands, but not those within a tuple."""
        real = self._real
        return tuple([real(value) if isinstance(value, float) else value for value in operands])

    def postpone(self, kernel: Kernel, *operands: Any) -> None:
        """Run a kernel now or, if that saves a launch, together with the next."""
        self.run(kernel, *operands)

    @abstractmethod
    def fft_product(self, grid: Grid, psf: NDArray[np.float64], *, squared: bool = False) -> Product:
        """Circular convolution on `grid` with `psf` or, if `squared`, with its autocorrelation."""

    @abstractmethod
    def fourier(self, grid: Grid) -> Fourier:
        """The transform of arrays laid out on `grid` as its data are."""

    @abstractmethod
    def banded_product(self, forward: Bands, adjoint: Bands) -> Product: ...

    def low_rank_product(self, factors: Factors, x_shape: Shape, y_shape: Shape, before: Shape) -> Product | None:
        """Convolution of an array that is padded with `before` zeros, or None if this backend gains nothing by it."""
        return None

    @abstractmethod
    def dense_product(self, matrix: NDArray[Any]) -> Product: ...

    def operand(self, values: Field, unit: float = 1.0) -> Operand:
        """`values / unit` for a kernel to read: a number if it is one, or else a vector."""
        if not isinstance(values, np.ndarray):
            return float(values / unit)
        with np.errstate(over="ignore", under="ignore"):
            scaled = values if unit == 1 else values / np.float64(unit)
            return self.upload(np.asarray(scaled, self.dtype))
