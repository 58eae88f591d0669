"""Check an image with all that belongs to it, and hand it out frame by frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _checks as check
from nnlsfast._backend.base import Field
from nnlsfast._deconvolve import blur


@dataclass(frozen=True)
class Frame:
    index: tuple[int, ...]
    data: NDArray[Any]
    psf: NDArray[np.float64]
    background: Field
    weights: Field  # zero where a pixel is ignored


class Stack:
    def __init__(
        self, image: Any, psf: Any, channel_axis: Any, *, background: Any, mask: Any, weights: Any
    ) -> None:
        self.image = check.not_empty(check.real_array(image, "image"), "image")
        self._psf = blur.normalised(psf)
        shape = self.image.shape
        self._channel_axis = _checked_axis(channel_axis, shape)
        self._check_fit()
        self._background = check.field(
            check.finite_array(background, "background"), shape, "background", "image"
        )
        self._weights = check.weights(weights, shape, "image")
        masks = [np.ma.getmask(image), np.ma.nomask if mask is None else _checked_mask(mask, shape)]
        self._masks = [mask for mask in masks if mask is not np.ma.nomask]

    def arranged(self, array: NDArray[Any]) -> NDArray[Any]:
        """A view of an array of the image's shape, with the channels first."""
        return array if self._channel_axis is None else np.moveaxis(array, self._channel_axis, 0)

    @property
    def is_single(self) -> bool:
        return self.image.ndim == self._psf.ndim

    def __iter__(self) -> Iterator[Frame]:
        return map(self._frame, np.ndindex(self.arranged(self.image).shape[: -self._psf.ndim]))

    def _frame(self, index: tuple[int, ...]) -> Frame:
        def part(values: Any) -> Any:
            return self.arranged(values)[index] if isinstance(values, np.ndarray) else values

        data, weights = part(self.image), part(self._weights)
        usable = np.isfinite(data)
        for mask in self._masks:
            usable &= ~part(mask)
        if not usable.all():
            weights = usable * np.asarray(weights, np.float64)
        if not np.any(weights):
            where = f" in frame {index}" if index else ""
            raise ValueError(
                f"image has no usable pixel{where}: all are NaN, masked or of weight 0. "
                "Check mask, which is True where a pixel is to be ignored"
            )
        return Frame(index, data, self._psf, part(self._background), weights)

    def _check_fit(self) -> None:
        shape, taps = self.arranged(self.image).shape, self._psf.shape
        shapes = f"psf has shape {taps} and image has shape {self.image.shape}"
        if len(taps) > len(shape) - (self._channel_axis is not None):
            besides = "" if self._channel_axis is None else " besides the channels"
            raise ValueError(f"{shapes}: pass a psf with no more axes than the image has{besides}")
        if (
            self._channel_axis is None
            and len(shape) > len(taps) > 1
            and shape[-1] in (3, 4)
            and shape[-2] > 4
        ):
            raise ValueError(
                f"{shapes}, whose last axis looks like colours: pass channel_axis=-1 if so, and otherwise "
                "channel_axis=0"
            )


def _checked_axis(axis: Any, shape: tuple[int, ...]) -> int | None:
    if axis is not None and check.integer(axis, "channel_axis", -len(shape)) >= len(shape):
        raise ValueError(f"channel_axis={axis} is not an axis of image, of shape {shape}: pass one that is")
    return axis


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    return check.broadcast(check.real_array(mask, "mask").astype(bool, copy=False), shape, "mask", "image")
