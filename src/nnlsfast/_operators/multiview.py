"""Several blurs of one scene."""

from collections.abc import Hashable, Sequence

import numpy as np

from nnlsfast._backend.base import Backend, Product
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.combined import Stack


class MultiviewBlur(Blur):
    """Blurs of one geometry, with their data along a new first axis. `psf` is the mean of theirs.

    Its gain is that of one view, so that the unknowns have the units that they would have for it alone.
    """

    is_circulant = False

    def __init__(self, parts: Sequence[Blur]) -> None:
        first = parts[0]
        mean = np.mean([part.psf for part in parts], axis=0)
        super().__init__(mean, first.y_shape, boundary=first.boundary, center=first.center)
        self._parts = parts
        self._stack = Stack(parts, gain=self.gain)
        self.x_shape, self.y_shape = self._stack.x_shape, self._stack.y_shape
        self.repeats_border = first.repeats_border

    @property
    def key(self) -> Hashable:
        return tuple(part.key for part in self._parts)

    def _reach(self) -> list[tuple[int, int]]:
        return self._parts[0]._reach()

    def bind(self, backend: Backend) -> Product:
        return self._stack.bind(backend)

    def bind_gram(self, backend: Backend) -> None:
        return None
