"""Operators made of others."""

import itertools
import math
from collections.abc import Sequence

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.kernel import Vector
from nnlsfast._operators.base import Operator


class Composition(Operator):
    """`outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if math.prod(outer.x_shape) != math.prod(inner.y_shape):
            raise ValueError(
                f"outer takes shape {outer.x_shape} but inner gives {inner.y_shape}: make their sizes equal"
            )
        self._outer = outer
        self._inner = inner
        self.x_shape = inner.x_shape
        self.y_shape = outer.y_shape
        self.gain = outer.gain * inner.gain
        self.nonnegative = outer.nonnegative and inner.nonnegative
        self.keeps_zeros = outer.keeps_zeros and inner.keeps_zeros

    def bind(self, backend: Backend) -> Product:
        between = backend.zeros(math.prod(self._inner.y_shape))
        return InTurn(self._outer.bind(backend), self._inner.bind(backend), between)


class InTurn:
    """Two products, through a vector between them."""

    in_place = True

    def __init__(self, outer: Product, inner: Product, between: Vector) -> None:
        self._outer = outer
        self._inner = inner
        self._between = between

    def forward(self, x: Vector, out: Vector) -> None:
        self._inner.forward(x, self._between)
        self._outer.forward(self._between, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._outer.adjoint(y, self._between)
        self._inner.adjoint(self._between, out)


class Stack(Operator):
    """Several operators on the same unknowns, with their data end to end."""

    def __init__(self, parts: Sequence[Operator], gain: float | None = None) -> None:
        if len({math.prod(part.x_shape) for part in parts}) != 1:
            shapes = [part.x_shape for part in parts]
            raise ValueError(f"operators take the shapes {shapes}: pass at least one, all for the same unknowns")
        self._parts = parts
        self.x_shape = parts[0].x_shape
        shapes = [part.y_shape for part in parts]
        self.y_shape = (len(parts), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)
        self.gain = gain or math.hypot(*(part.gain for part in parts))
        self.nonnegative = all(part.nonnegative for part in parts)
        self.keeps_zeros = all(part.keeps_zeros for part in parts)

    def bind(self, backend: Backend) -> Product:
        edges = itertools.accumulate((math.prod(part.y_shape) for part in self._parts), initial=0)
        pairs = zip(self._parts, itertools.pairwise(edges), strict=True)
        parts = [(part.bind(backend), slice(*span), part.gain / self.gain) for part, span in pairs]
        return _SideBySide(backend, parts, backend.zeros(math.prod(self.x_shape)))


class _SideBySide:
    """Products, each with its range of the data and its share of the gain."""

    in_place = False

    def __init__(self, backend: Backend, parts: list[tuple[Product, slice, float]], spare: Vector) -> None:
        self._run, self._eps = backend.run, backend.eps
        self._parts = parts
        self._spare = spare

    def forward(self, x: Vector, out: Vector) -> None:
        for product, rows, share in self._parts:
            product.forward(x, out[rows])
            self._scale(out[rows], share)

    def adjoint(self, y: Vector, out: Vector) -> None:
        (product, rows, share), *others = self._parts
        product.adjoint(y[rows], out)
        self._scale(out, share)
        for product, rows, share in others:
            product.adjoint(y[rows], self._spare)
            self._run(vectors.add_scaled, out, 1.0, self._spare, share)

    def _scale(self, values: Vector, share: float) -> None:
        if abs(share - 1) > self._eps:
            self._run(vectors.multiply, values, share)
