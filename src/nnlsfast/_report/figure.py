"""The panels of a figure, and the figure of any run: before, after, residual and convergence."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require

Sides = tuple[NDArray[Any], NDArray[Any]]  # the data and the residual

_MAX_SAMPLES = 2**20


def draw(x: NDArray[Any], fit: Sides | None, objective: NDArray[Any], nit: int, title: str) -> Any:
    """For a result of `solve`, whose data may have another shape and other units."""
    figure = new_figure(9.5, 8.2)
    figure.suptitle(title, fontsize=10)
    (before, after), (residual, convergence) = figure.subplots(2, 2)
    data, misfit = fit or (x, None)
    plane = best_sections(x)[0]
    is_alike = data.ndim > 1 or data.shape == x.shape
    norm = _stretch(cut(data, plane), cut(x, plane) if is_alike else cut(data, plane))
    where = f", plane {plane}" if x.ndim > 2 else ""
    show(after, cut(x, plane), "after" + where, norm if is_alike else None)
    if misfit is None:
        before.set_axis_off()
        residual.set_axis_off()
    else:
        show(before, cut(data, plane), "before" + where, norm)
        show_residual(residual, cut(misfit, plane))
    show_convergence(convergence, objective, nit)
    return figure


def show_residual(axes: Any, values: NDArray[Any], **options: Any) -> None:
    limit = percentile(np.abs(values), 99.5) or 1.0
    show(axes, values, "residual: data - model", colors().Normalize(-limit, limit), "RdBu_r", **options)


def show_convergence(axes: Any, objective: NDArray[Any], nit: int) -> None:
    axes.plot(objective, color="black")
    axes.axvline(nit, color="tab:red", linestyle=":", label=f"result, iteration {nit}")
    axes.set(title="convergence", xlabel="iteration", ylabel="objective")
    axes.set_yscale("log" if objective.min() > 0 else "linear")
    axes.legend()


def best_sections(x: NDArray[Any]) -> tuple[int, int]:
    """Return the plane of a volume that has the highest contrast, and the row of that plane that has."""
    planes = x.reshape(-1, *(1, *x.shape)[-2:])
    plane = int(np.argmax([np.var(one, dtype=float) for one in planes]))
    return plane, int(planes[plane].var(axis=1, dtype=float).argmax())


def cut(values: NDArray[Any], plane: int) -> NDArray[Any]:
    planes = values.reshape(-1, *(1, *values.shape)[-2:])
    return planes[min(plane, len(planes) - 1)]


def colors() -> Any:
    return require("matplotlib.colors", "plot", "a report")


def new_figure(width: float, height: float) -> Any:
    """pyplot does not know of it, so servers and threads can draw too."""

    class Report(require("matplotlib.figure", "plot", "a report").Figure):  # type: ignore[misc]
        """A figure that shows itself in a notebook."""

        def _repr_png_(self) -> bytes:
            """A notebook shows a plain figure only once pyplot has been used."""
            import io

            self.savefig(picture := io.BytesIO(), format="png", dpi=90)
            return picture.getvalue()

    figure = Report(figsize=(width, height), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.15)
    return figure


def percentile(values: NDArray[Any], percent: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if known.size else 0.0


def _stretch(data: NDArray[Any], restored: NDArray[Any]) -> Any:
    """An inverse hyperbolic sine, which is linear over the noise of the sky and logarithmic over bright sources."""
    low, middle = percentile(data, 1), percentile(data, 40)
    high = max(percentile(restored, 99.9), percentile(data, 99.9))
    if not high > low:
        return None
    width = max(2 * (middle - low), 1e-3 * (high - low))
    scale = (lambda v: np.arcsinh((v - low) / width), lambda s: low + width * np.sinh(s))
    return colors().FuncNorm(scale, low, high)


def show(axes: Any, values: NDArray[Any], title: str, norm: Any, colours: str = "gray", aspect: Any = "equal") -> None:
    axes.set_title(title)
    rows, columns = values.shape
    stride = math.ceil(math.sqrt(values.size / _MAX_SAMPLES))
    if rows == 1:
        axes.plot(values[0], color="black", linewidth=0.8)
    else:
        extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
        shown = axes.imshow(values[::stride, ::stride], colours, norm, extent=extent, aspect=aspect)
        ticks = np.asarray(shown.norm.inverse(np.linspace(0.02, 0.98, 5)))  # evenly along the bar, under any stretch
        digits = 1 - math.floor(math.log10(np.diff(ticks).min() or 1))
        axes.figure.colorbar(shown, shrink=0.8, ticks=ticks.round(digits))
