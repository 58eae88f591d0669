"""Check an image with its PSF, mask and weights, and divide it into frames."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.optics import prepared
from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.psf_grid import PsfGrid, with_axes
from nnlsfast._plan import Slice
from nnlsfast._util import checks as check
from nnlsfast._util.windows import Window
from nnlsfast.psf._resample import Oversampled

MAPS = ("data", "background", "weights", "read_noise", "usable", "steps")  # the fields of a frame that may be arrays

# From each kind of Astropy uncertainty to an inverse variance.
_UNCERTAINTY_POWER = {"std": -2.0, "var": -1.0, "ivar": 1.0}


@dataclass(frozen=True)
class Frame:
    """One image or volume that is restored by itself, or a window of one."""

    index: tuple[int, ...]  # within its series
    data: NDArray[Any]
    psf: CleanPsf
    background: Field | None  # None to estimate it
    weights: Field
    read_noise: NDArray[Any] | None  # a map of it, in electrons
    usable: NDArray[np.bool_] | None  # None if every pixel is
    corner: tuple[int, ...]  # of a window, in the frame that it is cut from
    whole: tuple[int, ...]  # the shape of that frame
    bad_pixel_count: int = 0  # bad pixels that were found, and made unusable
    slices: tuple[Slice, ...] = ()  # that were corrected
    steps: Field = 0.0  # the offsets of regions that meet at a seam, above the lowest of them
    notes: tuple[str, ...] = ()  # on what else was corrected

    @classmethod
    def of(
        cls,
        index: tuple[int, ...],
        data: NDArray[Any],
        psf: CleanPsf,
        background: Any,
        weights: Field,
        read_noise: Any,
        *masks: Any,
    ) -> "Frame":
        usable = np.isfinite(data)
        for mask in masks:
            usable &= ~mask
        if isinstance(weights, np.ndarray):
            usable &= weights > 0
        some = None if usable.all() else usable
        return cls(index, data, psf, background, weights, read_noise, some, (0,) * data.ndim, data.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def with_nan(self) -> NDArray[Any]:
        """The data as contiguous floats, with NaN where they are not usable. Only read it."""
        data = np.ascontiguousarray(self.data, np.float32 if np.can_cast(self.data.dtype, np.float32) else np.float64)
        return data if self.usable is None else np.where(self.usable, data, np.nan)

    @property
    def pattern(self) -> Field:
        """The known part of the zero level that differs between pixels, and need not be blurred."""
        return self.steps + self.background if isinstance(self.background, np.ndarray) else self.steps

    def light(self) -> NDArray[Any]:
        """As `with_nan`, but without the `pattern`."""
        data = self.with_nan()
        pattern = self.pattern
        return np.subtract(data, pattern, dtype=data.dtype, casting="unsafe") if np.ndim(pattern) else data

    def window(self, window: Window) -> "Frame":
        """A copy, which does not keep the frame alive."""
        fields = {name: getattr(self, name) for name in MAPS}
        fields = {name: v[window].copy() for name, v in fields.items() if isinstance(v, np.ndarray)}
        corner = tuple(int(start + part.start) for start, part in zip(self.corner, window, strict=True))
        return dataclasses.replace(self, **fields, corner=corner)

    @property
    def is_blank(self) -> bool:
        return self.usable is not None and not self.usable.any()


class Framing:
    """How an image of some shape divides into frames, and the PSF of each."""

    def __init__(self, shape: tuple[int, ...], psf: Any, channel_axis: Any, finds_bad_pixels: bool) -> None:
        self.shape = shape
        self._channel_axis = _checked_axis(channel_axis, shape)
        self.finds_bad_pixels = finds_bad_pixels
        self.given_psfs = self._split_by_channel(psf)
        self._check_fit()
        channels = [] if channel_axis is None else [channel_axis % len(shape)]
        order = channels + [axis for axis in range(len(shape)) if axis not in channels]
        self._outer, self.frame_axes = order[: -self.given_psfs[0].ndim], order[-self.given_psfs[0].ndim :]
        self.frame_shape = tuple(shape[axis] for axis in self.frame_axes)
        self.psfs = [prepared(one, self.frame_shape) for one in self.given_psfs]

    def indices(self) -> Iterator[tuple[int, ...]]:
        """One for each frame, with the channel first."""
        return np.ndindex(*(self.shape[axis] for axis in self._outer))

    def number(self, index: tuple[int, ...]) -> int:
        """A frame's place among `indices`."""
        return int(np.ravel_multi_index(index, [self.shape[axis] for axis in self._outer]))

    def series(self) -> list[list[tuple[int, ...]]]:
        """The frames of each channel, which share a plan."""
        frames = list(self.indices())
        channels = 1 if self._channel_axis is None else self.shape[self._channel_axis]
        return [frames[k : k + len(frames) // channels] for k in range(0, len(frames), len(frames) // channels)]

    def frame_of(self, index: tuple[int, ...], data: NDArray[Any], *fields: Any) -> Frame:
        """`fields` are the background, the weights, the map of the read noise and any masks."""
        return Frame.of(index[self._channel_axis is not None :], data, self.psf_of(index), *fields)

    def psf_of(self, index: tuple[int, ...]) -> CleanPsf:
        return self.psfs[index[0] if len(self.psfs) > 1 else 0]

    def label(self, index: tuple[int, ...]) -> str:
        names = ["channel"] * (self._channel_axis is not None) + ["frame"] * len(index)
        return ", ".join(f"{name} {k}" for name, k in zip(names, index, strict=False))

    def place(self, index: Sequence[Any], within: Sequence[Any] | None = None) -> tuple[Any, ...]:
        """Put what belongs to the outer axes and to a frame's in the image's order: by default, an index."""
        parts = [*index, *(within or [slice(None)] * len(self.frame_axes))]
        return tuple(parts[k] for k in np.argsort([*self._outer, *self.frame_axes]))

    def spread(self, values: Any) -> Any:
        """A map of one frame's shape, or of one plane's, with an axis for the channels if they are in its way."""
        own = tuple(getattr(values, "shape", ()))
        fits = len(own) <= len(self.shape) and all(
            k in (1, n) for k, n in zip(own[::-1], self.shape[::-1], strict=False)
        )
        if fits or own != self.frame_shape[-len(own) :]:
            return values
        kept = self.frame_axes[-len(own) :]
        return np.asanyarray(values)[tuple(slice(None) if axis in kept else None for axis in range(len(self.shape)))]

    def _split_by_channel(self, psf: Any) -> list[Any]:
        """One PSF for all, or one for each channel."""
        axis = self._channel_axis
        axes = len(self.shape)
        is_list = (
            isinstance(psf, list | tuple)
            and psf
            and all(hasattr(one, "ndim") or hasattr(one, "__array__") for one in psf)
        )
        if isinstance(psf, PsfGrid | Oversampled) or (axis is not None and is_list):
            spatial = min(axes - (axis is not None), 3)
            several = [_checked_psf(one, spatial) for one in (psf if is_list else [psf])]
            if not is_list:
                return several
        else:
            array = check.finite_array(psf, "psf")
            while array.ndim > axes and array.shape[0] == 1:  # degenerate axes, as in FITS
                array = array[0]
            if axis is None or array.ndim != axes or axes == 1:
                return [_checked_psf(array, axes)]
            several = [_checked_psf(one, axes) for one in np.moveaxis(array, axis, 0)]
        channels = self.shape[axis or 0]
        if len(several) not in (1, channels) or len({one.ndim for one in several}) > 1:
            raise ValueError(
                f"psf gives {len(several)} PSFs but image of shape {self.shape} has {channels} "
                "channels: pass one PSF for all, or one for each, with equal numbers of axes"
            )
        return several

    def _check_fit(self) -> None:
        shape = self.shape
        taps = self.given_psfs[0].shape
        shapes = f"psf has shape {taps} and image has shape {shape}"
        if len(taps) > len(shape) - (self._channel_axis is not None):
            besides = "" if self._channel_axis is None else " besides the channels"
            raise ValueError(f"{shapes}: pass a psf with no more axes than the image has{besides}")
        if self._channel_axis is None and len(shape) > len(taps) > 1 and shape[-1] in (3, 4) and shape[-2] > 4:
            raise ValueError(
                f"{shapes}, whose last axis looks like colours: pass channel_axis=-1 if so, and otherwise "
                "channel_axis=0"
            )


def _checked_psf(psf: Any, most_axes: int) -> Any:
    if isinstance(psf, PsfGrid):
        return with_axes(psf, min(psf.ndim, most_axes))
    return psf if isinstance(psf, Oversampled) else check.psf(psf)


class ImageStack(Framing):
    """An image in memory."""

    def __init__(
        self, image: Any, psf: Any, channel_axis: Any, *, background: Any, mask: Any, weights: Any, read_noise: Any
    ) -> None:
        image, masks, weights, finds_bad_pixels = unpacked(image, mask, weights)
        self.image = check.not_empty(check.real_array(image, "image"), "image")
        super().__init__(tuple(self.image.shape), psf, channel_axis, finds_bad_pixels)
        self._fields = [
            checked_background(self.spread(background), self.shape),
            check.weights(self.spread(weights), self.shape, "image"),
            checked_read_noise(self.spread(read_noise), self.shape),
            *(_checked_mask(self.spread(one), self.shape) for one in masks),
        ]

    def frame(self, index: tuple[int, ...]) -> Frame:
        data, *fields = (
            values[self.place(index)] if isinstance(values, np.ndarray) else values
            for values in (self.image, *self._fields)
        )
        return self.frame_of(index, np.asarray(data), *fields)


@dataclass(frozen=True)
class OnlyMask:
    """A `mask` to which no bad pixels are added, as `False` says where there is none."""

    values: Any


def unpacked(image: Any, mask: Any, weights: Any) -> tuple[Any, list[Any], Any, bool]:
    """The values, masks and weights, with those that a masked array or `CCDData` brings; and whether to find more."""
    own_mask = np.ma.getmask(image)
    finds = not (mask is False or isinstance(mask, OnlyMask))
    mask = mask.values if isinstance(mask, OnlyMask) else mask
    if hasattr(image, "uncertainty"):
        weights = _inverse_variance(image) if weights is None else weights
        image, own_mask = image.data, image.mask
    return image, [one for one in (own_mask, mask) if one is not None and one is not np.ma.nomask], weights, finds


def checked_background(background: Any, shape: tuple[int, ...]) -> Field | None:
    if isinstance(background, str):
        check.choice(background, ("auto",), "background")
        return None
    return check.field(check.finite_array(background, "background"), shape, "background", "image")


def checked_read_noise(read_noise: Any, shape: tuple[int, ...]) -> NDArray[Any] | None:
    """A map of it. One number for all pixels belongs to the settings."""
    if not is_array(read_noise):
        return None
    if ((values := check.finite_array(read_noise, "read_noise")) < 0).any():
        raise ValueError("read_noise has negative values: pass the standard deviation of each pixel, in electrons")
    return check.broadcast(values, shape, "read_noise", "image")


def is_from_a_file(image: Any) -> bool:
    """Whether it is an `io.Image`, which has axes and metadata besides its values."""
    return hasattr(image, "_stored")


def is_array(value: Any) -> bool:
    """Of any library, without reading it."""
    return bool(value.shape) if hasattr(value, "shape") else isinstance(value, list | tuple)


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
