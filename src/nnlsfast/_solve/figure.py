"""Draw a run: before, after, residual and convergence."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require

_MAX_SAMPLES = 2**20


def draw(
    x: NDArray[Any],
    fit: tuple[NDArray[Any], NDArray[Any]] | None,
    objective: NDArray[Any],
    nit: int,
    title: str,
    sources: Any,
) -> Any:
    """`fit` is the data and the residual. pyplot does not know of the figure, so servers and threads can draw too."""
    is_volume = x.ndim > 2 and (fit is None or fit[0].shape == x.shape)
    figure = _figure_class()(figsize=(9.5, 11.5 if is_volume else 8.2), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.15)
    figure.suptitle(title, fontsize=10)
    grid = figure.subplots(2 + is_volume, 2, height_ratios=[3, 2, 3] if is_volume else None)
    (before, after), (residual, convergence) = grid[0], grid[-1]
    data, misfit = (x, None) if fit is None else fit
    plane, row = _best_sections(x)
    # One scale for both, unless `A` changes the shape, and so perhaps the units.
    is_alike = data.ndim > 1 or data.shape == x.shape
    norm = _stretch(_cut(data, plane), _cut(x, plane) if is_alike else _cut(data, plane))
    where = f", plane {plane}" if x.ndim > 2 else ""
    _show(after, _cut(x, plane), "after" + where, norm if is_alike else None)
    if misfit is None:
        before.set_axis_off()
        residual.set_axis_off()
    else:
        _show(before, _cut(data, plane), "before" + where, norm)
        limit = _percentile(np.abs(_cut(misfit, plane)), 99.5) or 1.0
        _show(residual, _cut(misfit, plane), "residual: data - model", _colors().Normalize(-limit, limit), "RdBu_r")
    if sources is not None and len(sources) and x.ndim > 1:
        near = sources[np.abs(sources["z"] - plane) < 2] if x.ndim > 2 else sources
        marks = {"facecolors": "none", "edgecolors": "tab:orange", "linewidths": 0.6}
        before.autoscale(False)
        before.scatter(near["x"], near["y"], 40 if len(near) < 300 else 8, **marks)
        before.set_title(f"before{where}, with the point sources")
    for axes, values, name in zip(grid[1], (data, x), ("before", "after"), strict=True) if is_volume else ():
        _show(axes, values.reshape(-1, *x.shape[-2:])[:, row], f"{name}, XZ at row {row}", norm, aspect="auto")
    convergence.plot(objective, color="black")
    convergence.axvline(nit, color="tab:red", linestyle=":", label=f"result, iteration {nit}")
    convergence.set(title="convergence", xlabel="iteration", ylabel="objective")
    convergence.set_yscale("log" if objective.min() > 0 else "linear")
    convergence.legend()
    return figure


def _best_sections(x: NDArray[Any]) -> tuple[int, int]:
    """Return the plane of a volume that has the highest contrast, and the row of that plane that has."""
    planes = x.reshape(-1, *(1, *x.shape)[-2:])
    plane = int(np.argmax([np.var(one, dtype=float) for one in planes]))
    return plane, int(planes[plane].var(axis=1, dtype=float).argmax())


def _cut(values: NDArray[Any], plane: int) -> NDArray[Any]:
    planes = values.reshape(-1, *(1, *values.shape)[-2:])
    return planes[min(plane, len(planes) - 1)]


def _colors() -> Any:
    return require("matplotlib.colors", "plot", "a report")


def _figure_class() -> Any:
    class Report(require("matplotlib.figure", "plot", "a report").Figure):  # type: ignore[misc]
        """A figure that shows itself in a notebook."""

        def _repr_png_(self) -> bytes:
            """A notebook shows a plain figure only once pyplot has been used."""
            import io

            self.savefig(picture := io.BytesIO(), format="png", dpi=90)
            return picture.getvalue()

    return Report


def _percentile(values: NDArray[Any], percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if known.size else 0.0


def _stretch(data: NDArray[Any], restored: NDArray[Any]) -> Any:
    """An inverse hyperbolic sine, which is linear over the noise of the sky and logarithmic over bright sources."""
    low, middle = _percentile(data, 1), _percentile(data, 40)
    high = max(_percentile(restored, 99.9), _percentile(data, 99.9))
    if not high > low:
        return None
    width = max(2 * (middle - low), 1e-3 * (high - low))
    scale = (lambda v: np.arcsinh((v - low) / width), lambda s: low + width * np.sinh(s))
    return _colors().FuncNorm(scale, low, high)


def _show(axes: Any, values: NDArray[Any], title: str, norm: Any, colours: str = "gray", aspect: str = "equal") -> None:
    axes.set_title(title)
    (rows, columns), stride = values.shape, math.ceil(math.sqrt(values.size / _MAX_SAMPLES))
    if rows == 1:
        axes.plot(values[0], color="black", linewidth=0.8)
    else:
        extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
        shown = axes.imshow(values[::stride, ::stride], colours, norm, extent=extent, aspect=aspect)
        ticks = np.asarray(shown.norm.inverse(np.linspace(0.02, 0.98, 5)))  # evenly along the bar, under any stretch
        digits = 1 - math.floor(math.log10(np.diff(ticks).min() or 1))
        axes.figure.colorbar(shown, shrink=0.8, ticks=ticks.round(digits))
