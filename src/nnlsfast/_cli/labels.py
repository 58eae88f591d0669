"""`--labels`: the region of a segmentation in which each point source lies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources import catalogue
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._util.windows import Transposed, whole


def checked(labels: Any, text: str) -> Transposed:
    """ImageJ saves labels as floats, so any type will do if its values are whole."""
    if not isinstance(labels, Transposed):
        raise ValueError(f"--labels {text} is a number: pass an image with an integer for each region")
    for index in np.ndindex(*labels.shape[:-2]) if labels.dtype.kind == "f" else ():
        if ((plane := _plane(labels, index)) != np.rint(plane)).any() or not np.isfinite(plane).all():
            raise ValueError(f"--labels {text} has values that are not integers: pass a segmentation, not an image")
    return labels


def at(labels: Transposed, sources: NDArray[Any], shape: tuple[int, ...], channel_axis: int | None) -> NDArray[Any]:
    """The label of the pixel that is nearest to each source, in an image of that `shape`."""
    places = catalogue.places_of(sources)
    outer = range(len(shape) - places.shape[1])
    order = sorted(outer, key=lambda axis: axis != channel_axis)  # frames are numbered channel by channel
    numbers = np.unravel_index(sources["frame"], [shape[axis] for axis in order]) if order else ()
    lines = *(numbers[order.index(axis)] for axis in outer), *pixels_of(places, shape[len(outer) :])
    pixels = np.minimum(np.transpose(lines), np.subtract(labels.shape, 1))  # one map may serve all planes and frames
    planes, owners = np.unique(pixels[:, :-2], axis=0, return_inverse=True)
    found = np.zeros(len(sources), np.int64)
    for k, index in enumerate(planes.tolist()):
        found[owners == k] = _plane(labels, tuple(index))[*pixels[owners == k, -2:].T]
    return found


def _plane(labels: Transposed, index: tuple[int, ...]) -> NDArray[Any]:
    """They are read plane by plane, since those of a tiled run need not fit in memory."""
    return labels[(*(slice(k, k + 1) for k in index), *whole(labels.shape[-2:]))][(0,) * len(index)]
