"""What the solvers need to know about a linear operator."""

from abc import ABC, abstractmethod

from nnlsfast._backend.base import Backend, Field, Product


class Operator(ABC):
    """The underscores keep this interface out of sight on `Convolution`, which is public."""

    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]
    _gain: float  # about the spectral norm; products are divided by it, so that units do not matter
    _nonnegative: bool  # no entry is negative
    _border: str | None = None  # of an operator that blurs an image

    @abstractmethod
    def _bind(self, backend: Backend) -> Product:
        """Products with `A / gain`."""

    def _bind_gram(self, backend: Backend) -> Product | None:
        """Products with `AᵀA / gain²`, if one costs less than a product with `A` and one with `Aᵀ`."""
        return None

    def _column_energy(self, weights: Field) -> Field:
        """The diagonal of `AᵀWA / gain²`, or 1 where it is constant or unknown."""
        return 1.0
