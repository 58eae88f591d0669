"""Read and write images with their axes, scales and headers, as the command line does."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnlsfast._util import checks as check
from nnlsfast._util.windows import load
from nnlsfast._version import __version__
from nnlsfast.io import _arrange, _files
from nnlsfast.io._image import Scale, Stored, plain

__all__ = ["Image", "Scale", "read", "write"]


@dataclass(frozen=True, eq=False)
class Image:
    """An image together with the metadata from its file. `deconvolve` takes one as the image, the PSF, or both."""

    data: NDArray[Any]
    axes: str
    """A letter for each axis: Time, Channel, colour Sample, Z, Y, X, or Q if it is not known."""
    scales: Mapping[str, Scale] = field(default_factory=dict)
    """The pixel size or time step of each axis for which it is known, by the axis's letter."""
    header: Any = None
    """The Astropy header of a FITS file. For other formats, a dict of metadata such as `channels` and `optics`."""
    _kind: str = field(default="", repr=False)
    _extras: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def with_data(self, data: ArrayLike) -> "Image":
        """Return a copy of this image that has the same metadata but other values, such as `result.x`."""
        if np.shape(data) != self.data.shape:
            raise ValueError(f"data has shape {np.shape(data)}, but the image has {self.data.shape}: pass that shape")
        return dataclasses.replace(self, data=check.real_array(data, "data"))

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def _stored(self) -> Stored:
        data = check.not_empty(check.real_array(self.data, "image"), "image")
        extras = self.header if isinstance(self.header, dict) else {"header": self.header} if self.header else {}
        scales = {axis: Scale(*np.ravel(np.array(one, object))) for axis, one in self.scales.items()}
        axes = _arrange.declared(self.axes, "image", data.shape)
        return Stored(data, axes, scales, self._kind or "ome", {**self._extras, **extras})


def read(path: str | os.PathLike[str], *, part: str | int | None = None, axes: str | None = None) -> Image:
    """Read a TIFF, FITS, OME-Zarr, NPY, PNG, ND2, CZI or LIF file, or a folder that has one file for each plane.

    An OME-Zarr store may also be a URL, such as `s3://bucket/a.zarr`. If the file holds several images, `part` chooses
    one by its number or name. `axes` overrides the axes that the file states.
    """
    file = _files.read(Path(path), None if part is None else str(part), "part=")
    file = _arrange.renamed(file, _arrange.declared(axes, str(path), file.data.shape)) if axes else file
    data = load(file.data)
    loaded = {name: load(one) for name in ("flagged", "weights") if (one := file.extras.get(name)) is not None}
    header = file.extras.get("header", {k: v for k, v in file.extras.items() if k not in ("dtype", *loaded)})
    return Image(
        data.astype(data.dtype.newbyteorder("="), copy=False),
        file.axes,
        file.spacing,
        header,
        file.kind,
        {**file.extras, **loaded},
    )


def write(path: str | os.PathLike[str], image: Image | ArrayLike) -> None:
    """Write an image as TIFF, FITS, OME-Zarr, NPY or PNG, according to the extension of `path`.

    An existing file is replaced atomically.
    """
    stored = image._stored() if isinstance(image, Image) else plain(image, "image")
    _files.check_target(target := Path(path), overwrite=True)
    _files.check_format(target, stored)
    _files.write(target, stored, {"version": __version__})
