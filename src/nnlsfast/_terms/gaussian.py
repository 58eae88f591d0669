"""Least squares: `½ Σ w (Ax + b - y)²`. The model is the residual."""

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Field
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, put
from nnlsfast._runtime.patterns import OPERAND, OUTPUT, REAL, VECTOR, takes
from nnlsfast._terms.data import DataTerm


@takes(VECTOR, OUTPUT, VECTOR, OPERAND)
@kernel(sums=1)
def _evaluate(i: int, product: Vector, model: Operand, y: Vector, w: Operand) -> tuple[Real]:
    residual = product[i] - y[i]
    put(model, i, residual)
    product[i] = at(w, i) * residual
    return (product[i] * residual,)


@takes(VECTOR, VECTOR, OPERAND, REAL)
@kernel()
def _advance(i: int, model: Vector, image: Vector, w: Operand, step: Real) -> None:
    model[i] += step * image[i]
    image[i] = at(w, i) * model[i]


class Gaussian(DataTerm):
    """Least squares."""

    name = "gaussian"
    quadratic = True
    degree = 2

    def load(self, raw: Vector, background: Field, least_unit: float) -> None:
        self._load(raw, self._backend.operand(background), least_unit)

    def evaluate(self, product: Vector, model: Operand) -> float:
        return self._run(_evaluate, product, model, self.y, self.weights)[0] / 2

    def advance(self, model: Vector, image: Vector, step: float) -> None:
        self._run(_advance, model, image, self.weights, step)

    def remainder(self, model: Vector, image: Vector, step: float) -> float:
        return step * step * self._run(vectors.dot, image, image, self.weights)[0] / 2

    def product_from(self, model: Vector, out: Vector) -> None:
        self._run(vectors.offset, out, model, self.y, 1.0)
