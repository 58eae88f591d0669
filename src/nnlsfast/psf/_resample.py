"""A PSF on pixels of another size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnlsfast._operators.psf_sampling import resampled
from nnlsfast._util import checks as check
from nnlsfast.psf._models import Psf


def resample(psf: ArrayLike, from_size: float | Sequence[float], to_size: float | Sequence[float]) -> Psf:
    """Resample a PSF from pixels of `from_size` to pixels of `to_size`.

    Each size is one number, or one for each axis, and both are in the same unit. Each new pixel gets the light that
    falls on its area. The sum does not change, and the centre stays at index `shape // 2`.
    """
    light = np.array(check.psf(psf))
    return resampled(light, _sizes(to_size, "to_size", light.ndim) / _sizes(from_size, "from_size", light.ndim))


@dataclass(frozen=True, eq=False)
class Oversampled:
    """What `oversampled` makes. As an array, it is the PSF on the image's pixels."""

    values: Psf
    samples: Psf
    factors: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Psf:
        return np.array(self.values, dtype, copy=copy)


def oversampled(psf: ArrayLike, factor: float | Sequence[float]) -> Oversampled:
    """Declare that a PSF has `factor` samples for each pixel of the image, as one number or one for each axis.

    `deconvolve` resamples such a PSF for the extended emission, and uses all its samples to fit point sources. This
    matters if a star is less than about two pixels wide.
    """
    samples = check.psf(psf)
    factors = tuple(_sizes(factor, "factor", samples.ndim).tolist())
    return Oversampled(resample(samples, 1.0, factors), samples, factors)


def _sizes(given: Any, name: str, axes: int) -> Psf:
    sizes = [check.number(size, name) for size in (given if np.iterable(given) else [given] * axes)]
    if len(sizes) != axes:
        raise ValueError(f"{name} has {len(sizes)} values but psf has {axes} axes: pass one, or one for each")
    return np.array(sizes)
