"""`psf.grid`: say which axes span the grid, and where its nodes stand."""

from typing import Any

import numpy as np

from nnlsfast._operators.psf_grid import Array, PsfGrid, alike
from nnlsfast._util import checks as check

_AXES_OF_A_PSF = {2: 1, 3: 2, 5: 3, 6: 3}  # by those of `psfs`; 4 can be read in two ways


def grid(psfs: Any, positions: Any = None) -> PsfGrid:
    """Describe a PSF that varies over the frame, by its values at the nodes of a grid.

    `deconvolve`, `deconvolve_tiled`, `deconvolve_views` and `Convolution` take the result in place of a PSF. The light
    of each pixel is blurred by the PSF that linear interpolation gives at that pixel. Beyond the outer nodes, the PSF
    is constant. The result has the attributes `psfs` and `positions`.

    Parameters
    ----------
    psfs
        An array whose leading axes index the nodes, as in the shape `(5, 5, 31, 31)`, or nested lists of PSFs. These
        axes correspond to the image's first axes, so a list of volumes varies with depth.
    positions
        The pixel indices of the nodes along each of those axes. The default is the centres of equal cells. To let the
        PSF vary along other axes, pass an entry for each axis of the image, with None where the PSF is constant.
    """
    array, leading = _joined(psfs)
    entries = _entries(positions)
    varying: Any = None
    if entries and 2 * len(entries) > array.ndim:  # one for each of the image's axes
        varying = [axis for axis, entry in enumerate(entries) if entry is not None]
        axes = len(entries) if array.ndim == len(entries) + len(varying) else 0
    elif entries or leading:
        axes = array.ndim - (len(entries) or leading)
    else:
        axes = _AXES_OF_A_PSF.get(array.ndim, 0 if array.ndim != 4 else 3 if _comes_into_focus(array) else 2)
    if not 1 <= array.ndim - axes <= axes <= 3 or leading not in (0, array.ndim - axes):
        raise ValueError(
            f"psfs has shape {array.shape}{f' and positions has {len(entries)} axes' * bool(entries)}: pass a leading "
            "axis for each axis along which the PSF varies, as in (5, 5, 31, 31), and a list of positions for each"
        )
    varying = range(array.ndim - axes) if varying is None else varying
    counts = dict(zip(varying, array.shape, strict=False))
    array = array.reshape([counts.get(axis, 1) for axis in range(axes)] + list(array.shape[-axes:]))
    entries += [None] * (axes - len(entries))
    if not array.reshape(-1, np.prod(array.shape[axes:])).any(axis=1).all():
        raise ValueError("psfs contains a PSF that is all zeros: pass a PSF for every node")
    array.flags.writeable = False
    nodes = tuple(
        _nodes(entry, count, axis) for axis, (entry, count) in enumerate(zip(entries, array.shape, strict=False))
    )
    return PsfGrid(array, nodes, _is_guessed=np.ndim(psfs) == 4 if not leading and positions is None else False)


def _joined(psfs: Any) -> tuple[Array, int]:
    """As one array, with how deep the lists around its arrays were."""
    shape: list[int] = []
    parts = [psfs]
    while parts and all(isinstance(part, list | tuple) and len(part) == len(parts[0]) for part in parts):
        shape = [*shape, len(parts[0])]
        parts = [one for part in parts for one in part]
    if not (shape and parts and all(hasattr(part, "__array__") and np.ndim(part) for part in parts)):
        return np.array(check.not_empty(check.finite_array(psfs, "psfs"), "psfs"), np.float64), 0
    arrays = [check.not_empty(check.finite_array(part, "psfs"), "psfs").astype(np.float64) for part in parts]
    if len({one.ndim for one in arrays}) > 1:
        raise ValueError("psfs has PSFs with different numbers of axes: pass PSFs of one kind")
    return np.reshape(same := alike(arrays), (*shape, *same[0].shape)), len(shape)


def _entries(positions: Any) -> list[Any]:
    if positions is None:
        return []
    if not np.iterable(positions):
        raise TypeError(f"positions={positions!r} is not a list: pass the nodes' pixel indices along each axis")
    entries = list(positions)
    return [entries] if entries and all(one is not None and not np.iterable(one) for one in entries) else entries


def _nodes(entry: Any, count: int, axis: int) -> Array | None:
    if entry is None:
        return None
    nodes = np.array(check.finite_array(entry, "positions"), np.float64)
    if nodes.shape != (count,) or (np.diff(nodes) <= 0).any():
        raise ValueError(
            f"positions has {nodes.tolist()} for the {count} PSFs along axis {axis}: pass {count} increasing values"
        )
    return nodes


def _comes_into_focus(psfs: Array) -> bool:
    """Along the second axis, as the planes of a volume do."""
    peaks = np.abs(psfs).max(axis=(2, 3))
    return bool((np.minimum(peaks[:, 0], peaks[:, -1]) < peaks[:, 1:-1].max(axis=1, initial=0) / 2).all())
