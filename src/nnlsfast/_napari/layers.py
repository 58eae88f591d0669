"""From napari's layers to the arguments of `deconvolve`, and from its result back to layers."""

from typing import Any

import numpy as np

import nnlsfast as nf

_USUAL_AXES = {2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}


def usual_axes(layer: Any) -> str:
    return _USUAL_AXES.get(layer.ndim, "")


def voxel_size(layer: Any) -> list[float]:
    """In nm along each axis, or 0 where the layer's unit is not a length."""
    sizes = (step * unit for step, unit in zip(layer.scale, layer.units, strict=True))
    return [abs(float(size.to("nm").magnitude)) if size.is_compatible_with("nm") else 0.0 for size in sizes]


def values_of(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def add_result(viewer: Any, layer: Any, axes: str, result: nf.Result) -> None:
    """The new layers lie where the restored `layer` does."""
    place = {name: getattr(layer, name) for name in ("scale", "translate", "rotate", "shear", "affine", "units")}
    about = {"description": result.describe(), "doubts": result.doubts}
    if layer.rgb:  # napari takes colours in floats to lie between 0 and 1
        looks = {"rgb": True, "data": np.clip(result.x / layer.contrast_limits[1], 0, 1)}
    else:
        looks = {"rgb": False, "data": result.x, "colormap": layer.colormap, "gamma": layer.gamma}
    viewer.add_image(name=f"{layer.name} restored", metadata=about, blending=layer.blending, **looks, **place)
    if len(table := result.sources):
        features = {name: table[name] for name in table.dtype.names}
        marks = {"size": 6, "face_color": "transparent", "border_color": "orange"}
        viewer.add_points(_places(result, axes), name=f"{layer.name} sources", features=features, **marks, **place)


def _places(result: nf.Result, axes: str) -> Any:
    """Along the layer's axes. Frames are numbered by their channel first, and then in the order T, Z, Y."""
    table = result.sources
    lengths = dict(zip(axes, result.x.shape, strict=True))
    inner = [axis for axis in "ZYX" if axis in axes][-result.psf.ndim :]
    channel = max("CS", key=lambda axis: lengths.get(axis, 0))
    outer = [axis for axis in dict.fromkeys(f"{channel}TCSZY") if axis in axes and axis not in inner]
    numbers = np.unravel_index(table["frame"], [lengths[axis] for axis in outer]) if outer else ()
    along = dict(zip(outer, numbers, strict=True))
    along |= {axis: table[name] for axis, name in zip(inner[::-1], "xyz", strict=False)}
    return np.transpose([along[axis] for axis in axes if axis != "S"])
