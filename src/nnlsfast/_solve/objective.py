"""The function to minimise: a data term of `Ax`, plus penalties."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend, Product
from nnlsfast._backend.kernel import Vector
from nnlsfast._operators.base import Operator
from nnlsfast._terms.data import DataTerm
from nnlsfast._terms.penalty import Penalty, PenaltyTerm
from nnlsfast._terms.split import NO_SPLIT, GradientSplit


class Objective:
    """It counts its products with the operator."""

    def __init__(self, backend: Backend, operator: Operator, term: DataTerm) -> None:
        self.backend = backend
        self.operator = operator
        self.term = term
        self.size, self.data_size = math.prod(operator.x_shape), math.prod(operator.y_shape)
        self.penalties: list[PenaltyTerm] = []
        self.quadratic = term.quadratic
        self.products = 0
        self._product = operator.bind(backend)
        # A product that cannot work in place takes its data from here, so `adjoint` copies any that lie elsewhere.
        self.spare_data = None if self._product.in_place else backend.zeros(self.data_size)

    def set_penalties(self, penalties: Sequence[Penalty], x_unit: float) -> None:
        """A penalty of the same kind as the last in its place keeps that one's buffers."""
        kinds = [penalty._term_type() for penalty in penalties]
        if kinds != [type(term) for term in self.penalties]:
            self.penalties = [kind(self.backend, self.operator.x_shape) for kind in kinds]
        self.quadratic = self.term.quadratic and all(penalty.quadratic for penalty in penalties)
        for term, penalty in zip(self.penalties, penalties, strict=True):
            dtype = self.backend.dtype
            if not term.configure(penalty, x_unit, self.term.value_unit) < float(np.finfo(dtype).max) ** 0.4:
                raise ValueError(
                    f"penalty is too large or too small against the data for {dtype}: scale it to their units"
                )

    def forward(self, x: Vector, out: Vector) -> None:
        self.products += 1
        self._product.forward(x, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        """`out` and `y` may be a pair."""
        self.products += 1
        if self.spare_data is not None and y is not self.spare_data:
            self.backend.run(vectors.assign, self.spare_data, y, 1.0)
        self._product.adjoint(y if self.spare_data is None else self.spare_data, out)

    def gram(self) -> Product | None:
        """Products with the Hessian, if it is `AᵀA` and they are cheaper than two with `A`."""
        return self._gram if self.term.quadratic and self.term.uniform and not self.penalties else None

    def add_penalties(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        """Add to the gradient and its split, and return their value."""
        value = 0.0
        _, total, stored = split
        for penalty in self.penalties:
            value += penalty.add_gradient(x, gradient, split)
            split = split if stored == NO_SPLIT else (total, total, stored)
        return value

    @functools.cached_property
    def _gram(self) -> Product | None:
        return self.operator.bind_gram(self.backend)
