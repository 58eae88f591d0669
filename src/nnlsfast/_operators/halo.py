"""A convolution whose cost follows the PSF's detail: `A = core + interpolate ∘ halo ∘ average`.

The core is convolved exactly. The halo is smooth, so it acts on averages over a coarse grid, and its result is
interpolated. Both use the same cubic B-splines. Each factor has an exact adjoint, and so has the whole.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy

from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.kernel import Vector
from nnlsfast._operators import banded, psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.combined import InTurn
from nnlsfast._operators.geometry import extend
from nnlsfast._operators.halo_split import Split, node_count, spline
from nnlsfast._operators.psf_grid import Array, PsfGrid
from nnlsfast._operators.varying import blur_of


class SplitBlur(Blur):
    """`psf` is one PSF or a placed grid.

    Under a free border, `x` extends only as far as the core reaches. The scene beyond is seen through the halo alone,
    and repeats the outermost values of `x`. That makes their columns long, which slows a method that does not scale
    its steps.
    """

    is_circulant = False

    def __init__(
        self,
        psf: Array | PsfGrid,
        shape: tuple[int, ...],
        split: Split,
        *,
        boundary: str,
        center: Any,
        rank_error: float = 0.0,
    ) -> None:
        whole = blur_of(psf, shape, boundary, center)
        super().__init__(whole.psf, shape, boundary=boundary, center=center)
        self.gain, self.nonnegative = whole.gain, whole.nonnegative
        self.repeats_border = boundary == "free"
        self._key = whole.key, rank_error
        self.split = split
        center = whole.center

        def part(function: Callable[[Array], Array], nodes: Any = psf) -> Array | PsfGrid:
            return psf_grid.mapped(nodes, function) if isinstance(psf, PsfGrid) else function(psf)

        core_center = tuple(map(min, center, split.radii))
        self._core = blur_of(part(lambda one: split.core(one, center)[1]), shape, boundary, core_center, rank_error)
        self.x_shape = self._core.x_shape
        counts = tuple(map(node_count, shape, split.steps))
        self._firsts = (np.subtract(shape, 1) - np.subtract(counts, 1) * split.steps) / 2  # the first node's place
        nodes = psf_grid.seen_from(psf, self._firsts, split.steps) if isinstance(psf, PsfGrid) else psf
        halo = part(lambda one: split.halo(one, center), nodes)
        self._halo = blur_of(halo, counts, "zero" if boundary == "zero" else "free", rank_error=rank_error)
        self._core.gain = self._halo.gain = self.gain  # so that their products add up

    @property
    def key(self) -> Hashable:
        return self._key, self.split

    def _reach(self) -> list[tuple[int, int]]:
        return self._core._reach()

    def bind_gram(self, backend: Backend) -> None:
        return None

    def bind(self, backend: Backend) -> Product:
        ups, downs = zip(*map(self._splines, range(len(self.x_shape))), strict=True)
        averages = _Averages(backend, downs), _Averages(backend, ups)
        return _CoreAndHalo(backend, self._core.bind(backend), self._halo.bind(backend), *averages)

    def _splines(self, axis: int) -> tuple[Any, Any]:
        """Along an axis, the matrices to the nodes from the data, and from `x`."""
        n, step, first = self.y_shape[axis], self.split.steps[axis], self._firsts[axis]
        up = _basis(first + step * np.arange(self._halo.y_shape[axis]), step, n, lambda p: extend(p, n, "zero"))

        def source(places: Any) -> Any:
            if self.boundary != "free":
                return extend(places, n, self.boundary)
            return np.clip(places + self.frame[axis].start, 0, self.x_shape[axis] - 1)

        nodes = np.arange(self._halo.x_shape[axis]) - self._halo.frame[axis].start
        return up, _basis(first + step * nodes, step, self.x_shape[axis], source) / step


def _basis(centres: Array, step: int, length: int, source: Callable[[Any], Any]) -> Any:
    """A row for each spline. `source` gives the element of an array that lies at each place, or -1 for none."""
    places = np.floor(centres).astype(int)[:, None] + np.arange(1 - 2 * step, 2 * step + 1)
    distances = (places - centres[:, None]) / step
    columns = source(places)
    values = spline(distances, 3) if step > 1 else 1.0 * (distances == 0)
    is_kept = (values > 0) & (columns >= 0)
    return scipy.sparse.csr_array((values[is_kept], (is_kept.nonzero()[0], columns[is_kept])), (len(centres), length))


class _Averages:
    """One sparse matrix along each axis. The adjoint adds to its result."""

    def __init__(self, backend: Backend, matrices: Sequence[Any]) -> None:
        shape = [matrix.shape[1] for matrix in matrices]
        stages = list[tuple[Product, int]]()
        # Mixing whole rows vectorises, so the last axis waits until there are fewer rows.
        shrinks = [matrix.shape[0] / matrix.shape[1] for matrix in matrices]
        for axis in sorted(range(len(shape)), key=lambda k: (shrinks[k] >= 1, k == len(shape) - 1, shrinks[k])):
            matrix = matrices[axis]
            if stages and shrinks[axis] == 1 and not (matrix - scipy.sparse.identity(shape[axis])).count_nonzero():
                continue
            forward = banded.along_axis(matrix, tuple(shape), axis)
            size = math.prod(shape)
            shape[axis] = matrix.shape[0]
            adjoint = dataclasses.replace(banded.along_axis(matrix.T, tuple(shape), axis), adds=not stages)
            stages.append((backend.banded_product(forward, adjoint), size))
        self.size = math.prod(shape)
        product = stages[0][0]
        for stage, size in stages[1:]:
            product = InTurn(stage, product, backend.zeros(size))
        self.forward, self.add_adjoint = product.forward, product.adjoint


class _CoreAndHalo:
    """The halo reads its input before the core can overwrite it."""

    def __init__(self, backend: Backend, core: Product, halo: Product, of_x: _Averages, of_y: _Averages) -> None:
        self._core = core
        self._halo = halo
        self._of_x = of_x
        self._of_y = of_y
        self.in_place = core.in_place
        self._x, self._y = backend.zeros(of_x.size), backend.zeros(of_y.size)

    def forward(self, x: Vector, out: Vector) -> None:
        self._of_x.forward(x, self._x)
        self._halo.forward(self._x, self._y)
        self._core.forward(x, out)
        self._of_y.add_adjoint(self._y, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._of_y.forward(y, self._y)
        self._halo.adjoint(self._y, self._x)
        self._core.adjoint(y, out)
        self._of_x.add_adjoint(self._x, out)
