"""The data and `Ax` at the end of a run, from which a result makes its model and its residual."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._backend.kernel import Operand, Vector
from nnlsfast._util import checks as check


@dataclass(frozen=True)
class Fit:
    """The vectors stay on their device, in the solver's units, until they are read."""

    shape: tuple[int, ...]
    unit: float
    product: Vector
    signal: Vector  # the data without the background, and NaN where they were ignored
    background: Field  # in the user's units, as is the next
    pedestal: Field = 0.0  # the part of the background that `x` was given back

    def model(self) -> NDArray[Any]:
        return np.add(out := self._read(self.product), self.background, out=out)

    def signal_and_residual(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The signal is what `x` compares with."""
        signal = self._read(self.signal)
        return signal + self.pedestal, signal - self._read(self.product)

    def _read(self, vector: Operand) -> NDArray[Any]:
        values = check.real_array(vector, "the fit").reshape(self.shape)
        return values * values.dtype.type(self.unit)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return Fit, tuple(check.real_array(one, "the fit") if hasattr(one, "ndim") else one for one in fields)


@dataclass(frozen=True)
class ReorderedFit:
    """A fit with its axes in another order."""

    fit: "Fit | StackFit"
    order: tuple[int, ...]

    def model(self) -> NDArray[Any]:
        return self.fit.model().transpose(self.order)

    def signal_and_residual(self) -> tuple[NDArray[Any], NDArray[Any]]:
        signal, residual = self.fit.signal_and_residual()
        return signal.transpose(self.order), residual.transpose(self.order)


@dataclass(frozen=True)
class StackFit:
    """The fits of frames, each with its index into the stack. Frames with no usable pixel have none."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    frames: Sequence[tuple[tuple[Any, ...], "Fit | StackFit"]]

    def model(self) -> NDArray[Any]:
        out = np.zeros(self.shape, self.dtype)
        for place, fit in self.frames:
            out[place] = fit.model()
        return out

    def signal_and_residual(self) -> tuple[NDArray[Any], NDArray[Any]]:
        signal, residual = (np.full(self.shape, np.nan, self.dtype) for _ in range(2))
        for place, fit in self.frames:
            signal[place], residual[place] = fit.signal_and_residual()
        return signal, residual
