"""Buffers that are lent for one minimisation, and used again in the next."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Vector

_MAX_WASTE = 1.6


class Workspace:
    """For a problem with `size` unknowns and `data_size` data."""

    def __init__(self, backend: Backend, size: int, data_size: int) -> None:
        self._backend = backend
        self.size = size
        self.data_size = data_size
        self._free: dict[int, list[Vector]] = defaultdict(list)
        self._lent: list[Vector] = []

    def lend(self, size: int, fill: float | None = None) -> Vector:
        """Without `fill`, it holds whatever it last did."""
        self._lent.append(vector := self._free[size].pop() if self._free[size] else self._backend.zeros(size))
        if fill is not None:
            self._backend.run(vectors.assign, vector, fill, 1.0)
        return vector

    def pair(self, fill: float | None = None) -> tuple[Vector, Vector]:
        """A vector of unknowns and a vector of data in the same memory."""
        memory = self.lend(max(self.size, self.data_size), fill)
        return memory[: self.size], memory[: self.data_size]

    def give(self, size: int) -> Vector:
        """A vector to keep. A result that takes the place of a buffer adds nothing to the peak of memory."""
        for length in sorted(self._free):
            if self._free[length] and size <= length <= _MAX_WASTE * size:
                return self._free[length].pop()[:size]
        return self._backend.zeros(size)

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """What is lent within the block comes back at its end."""
        before = len(self._lent)
        try:
            yield
        finally:
            while len(self._lent) > before:
                self._free[len(self._lent[-1])].append(self._lent.pop())
