"""Check an image with all that belongs to it, and hand it out frame by frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _checks as check
from nnlsfast._backend.base import Field
from nnlsfast._deconvolve import blur

# From each kind of Astropy uncertainty to an inverse variance.
_UNCERTAINTY_POWER = {"std": -2.0, "var": -1.0, "ivar": 1.0}


@dataclass(frozen=True)
class Frame:
    index: tuple[int, ...]
    data: NDArray[Any]
    blur: blur.Blur
    background: Field | None  # None to estimate it
    weights: Field
    usable: NDArray[np.bool_] | None  # None if every pixel is

    @property
    def is_blank(self) -> bool:
        return self.usable is not None and not self.usable.any()


class Stack:
    def __init__(self, image: Any, psf: Any, channel_axis: Any, *, background: Any, mask: Any, weights: Any) -> None:
        own_mask = np.ma.getmask(image)
        if hasattr(image, "uncertainty"):  # Astropy's CCDData and NDData
            own_mask = np.ma.nomask if image.mask is None else image.mask
            weights = _inverse_variance(image) if weights is None else weights
            image = image.data
        self.image = check.not_empty(check.real_array(image, "image"), "image")
        shape = self.image.shape
        self._channel_axis = _checked_axis(channel_axis, shape)
        self._blurs = [blur.prepared(one) for one in self._split_by_channel(psf)]
        self._check_fit()
        self._background = None
        if isinstance(background, str):
            check.choice(background, ("auto",), "background")
        else:
            self._background = check.field(check.finite_array(background, "background"), shape, "background", "image")
        self._weights = check.weights(weights, shape, "image")
        self._masks = [
            _checked_mask(one, shape) for one in (own_mask, mask) if one is not None and one is not np.ma.nomask
        ]

    def arranged(self, array: NDArray[Any]) -> NDArray[Any]:
        """A view of an array of the image's shape, with the channels first."""
        return array if self._channel_axis is None else np.moveaxis(array, self._channel_axis, 0)

    @property
    def frame_axes(self) -> int:
        return self._blurs[0].psf.ndim

    def indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.arranged(self.image).shape[: -self.frame_axes])

    def frame(self, index: tuple[int, ...]) -> Frame:
        def part(values: Any) -> Any:
            return self.arranged(values)[index] if isinstance(values, np.ndarray) else values

        data, weights = part(self.image), part(self._weights)
        usable = np.isfinite(data)
        for mask in self._masks:
            usable &= ~part(mask)
        if isinstance(weights, np.ndarray):
            usable &= weights > 0
        own_blur = self._blurs[index[0] if len(self._blurs) > 1 else 0]
        return Frame(index, data, own_blur, part(self._background), weights, None if usable.all() else usable)

    def _split_by_channel(self, psf: Any) -> list[Any]:
        """One PSF for all, or one for each channel."""
        axis, axes = self._channel_axis, self.image.ndim
        if axis is not None and isinstance(psf, list | tuple) and psf and all(hasattr(p, "shape") for p in psf):
            several = [check.real_array(one, "psf") for one in psf]
        else:
            array = check.finite_array(psf, "psf")
            while array.ndim > axes and array.shape[0] == 1:  # degenerate axes, as in FITS
                array = array[0]
            if axis is None or array.ndim != axes or axes == 1:
                return [array]
            several = list(np.moveaxis(array, axis, 0))
        if len(several) not in (1, self.image.shape[axis]) or len({one.ndim for one in several}) > 1:
            raise ValueError(
                f"psf gives {len(several)} PSFs but image of shape {self.image.shape} has {self.image.shape[axis]} "
                "channels: pass one PSF for all, or one for each, with equal numbers of axes"
            )
        return several

    def _check_fit(self) -> None:
        shape, taps = self.image.shape, self._blurs[0].psf.shape
        shapes = f"psf has shape {taps} and image has shape {shape}"
        if len(taps) > len(shape) - (self._channel_axis is not None):
            besides = "" if self._channel_axis is None else " besides the channels"
            raise ValueError(f"{shapes}: pass a psf with no more axes than the image has{besides}")
        if self._channel_axis is None and len(shape) > len(taps) > 1 and shape[-1] in (3, 4) and shape[-2] > 4:
            raise ValueError(
                f"{shapes}, whose last axis looks like colours: pass channel_axis=-1 if so, and otherwise "
                "channel_axis=0"
            )


def _inverse_variance(image: Any) -> NDArray[np.float64] | None:
    """Pixels whose uncertainty is zero or unknown get weight 0."""
    power = _UNCERTAINTY_POWER.get(getattr(image.uncertainty, "uncertainty_type", ""))
    if power is None:
        return None
    values = np.asarray(image.uncertainty.array, np.float64)
    return np.power(values, power, where=np.isfinite(values) & (values > 0), out=np.zeros_like(values))


def _checked_axis(axis: Any, shape: tuple[int, ...]) -> int | None:
    if axis is not None and check.integer(axis, "channel_axis", -len(shape)) >= len(shape):
        raise ValueError(f"channel_axis={axis} is not an axis of image, of shape {shape}: pass one that is")
    return axis


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    return check.broadcast(check.real_array(mask, "mask").astype(bool, copy=False), shape, "mask", "image")
