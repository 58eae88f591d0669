"""The report of a restoration, which answers whether it can be trusted."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.psf_grid import mean_of
from nnlsfast._report import figure as panels
from nnlsfast._report.account import Account
from nnlsfast._report.figure import Sides
from nnlsfast._report.sharpness import NYQUIST, core_share, lines_of, point_after, widths_between_pixels, widths_of
from nnlsfast._util.extras import require

Array = NDArray[Any]

_WIDTH, _ROW, _LINE = 13.0, 3.9, 0.21  # inches
_CHARACTERS = 150  # in a line across the page
_BRIGHTEST = 99.8  # the percentile at which the grey scale ends
_FAINTEST = 1e-3  # of the PSF's peak, on its logarithmic scale
_BAR = 0.25  # of a picture's width, at most
_DIM = 1 / 3  # of the shared scale: an input that spans less is shown on its own scale too
_MANY_SOURCES = 300  # which get smaller marks


def verdict(doubts: Sequence[str]) -> str:
    if not doubts:
        return "This result passes every check."
    return f"Do not trust this result yet: it fails {'one check' if len(doubts) == 1 else f'{len(doubts)} checks'}."


def draw(frame: Any, x: Array, fit: Sides, doubts: Sequence[str], description: str) -> Any:
    """`frame` is the `Result` whose picture `x` is shown. The `doubts` and the `description` are of all frames."""
    account: Account = frame._account
    advice = [f"• {doubt[0].upper()}{doubt[1:]}." for doubt in doubts] or [
        "The checks cannot see a PSF that is too narrow, which only leaves some blur. Confirm any fine detail that "
        "matters in the picture before the restoration."
    ]
    head = _wrapped(advice, _CHARACTERS)
    foot = _wrapped([description], round(1.25 * _CHARACTERS))
    heights = [_LINE * (len(head) + 3.5), _ROW, *[_ROW / 2] * (x.ndim > 2), 0.8 * _ROW, _LINE * (0.8 * len(foot) + 1)]
    figure = panels.new_figure(_WIDTH, sum(heights))
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)
    convergence, profiles, facts = (figure.add_subplot(grid[-2, k]) for k in (2, 0, 1))
    _pictures(figure.add_subfigure(grid[1:-2, :]), x, fit, frame.sources, account)
    panels.show_convergence(convergence, frame.history["objective"], frame.nit)
    given, used = mean_of(account.given_psf), mean_of(frame.psf)
    _profiles(profiles, given, used, account)
    _write(facts, _facts(frame, given, used, point_after(fit[0], x, used)), 9, family="monospace")
    top = figure.add_subplot(grid[0, :])
    _write(top, [verdict(doubts)], 15, weight="bold", color="firebrick" if doubts else "darkgreen")
    _write(top, ["", "", *head, f"Shown below: {account.label}." * bool(account.label)], 10)
    _write(figure.add_subplot(grid[-1, :]), foot, 8)
    return figure


def _wrapped(paragraphs: Sequence[str], width: int) -> list[str]:
    return [line for one in paragraphs for line in textwrap.wrap(one, width)]


def _write(axes: Any, lines: Sequence[str], size: float, **style: Any) -> None:
    """Names of files and channels are the user's text, so a dollar sign starts no formula."""
    axes.set_axis_off()
    text = "\n".join(lines).encode(errors="backslashreplace").decode()
    axes.text(0, 1, text, size=size, va="top", parse_math=False, in_layout=False, transform=axes.transAxes, **style)


def _pictures(figure: Any, x: Array, fit: Sides, sources: Any, account: Account) -> None:
    """Before and after have one linear scale, so that neither looks sharper for its contrast alone."""
    data, misfit = fit
    plane, row = panels.best_sections(x)
    own, shared = _scale(panels.cut(data, plane)), _scale(panels.cut(data, plane), panels.cut(x, plane))
    where = f", plane {plane}" if x.ndim > 2 else ""
    columns = [(f"before{where}", data, shared), (f"after{where}", x, shared)]
    if own and shared and own.vmax - own.vmin < _DIM * (shared.vmax - shared.vmin):
        columns.insert(0, ("before, own scale", data, own))
    heights = [2, 1] if x.ndim > 2 else [1]
    planes, *sides = figure.subplots(len(heights), len(columns) + 1, squeeze=False, height_ratios=heights)
    steps = ((1.0, 1.0) + (account.steps or (1.0,) * x.ndim))[-3:]
    for axes, (name, values, norm) in zip(planes, columns, strict=False):
        panels.show(axes, panels.cut(values, plane), name, norm, aspect=steps[1] / steps[2])
        if x.ndim > 1:
            _scale_bar(axes, x.shape[-1], steps[2], account.unit)
    panels.show_residual(planes[-1], panels.cut(misfit, plane), aspect=steps[1] / steps[2])
    if sources is not None and len(sources) and x.ndim > 1:
        _mark(planes[0], sources[np.abs(sources["z"] - plane) < 2] if x.ndim > 2 else sources)
    for side in sides:
        aspect = steps[0] / steps[2] if account.steps else "auto"
        for axes, (_, values, norm) in zip(side, columns, strict=False):
            panels.show(axes, values[:, row], f"XZ at row {row}", norm, aspect=aspect)
        panels.show_residual(side[-1], misfit[:, row], aspect=aspect)
        side[-1].set_title(f"XZ at row {row}")


def _scale(*pictures: Array) -> Any:
    low = min(panels.percentile(one, 100 - _BRIGHTEST) for one in pictures)
    high = max(panels.percentile(one, _BRIGHTEST) for one in pictures)
    return panels.colors().Normalize(low, high) if high > low else None


def _mark(axes: Any, sources: Array) -> None:
    axes.autoscale(False)
    size = 40 if len(sources) < _MANY_SOURCES else 8
    axes.scatter(sources["x"], sources["y"], size, facecolors="none", edgecolors="tab:orange", linewidths=0.6)
    axes.set_xlabel("Circles mark the point sources.")


def _scale_bar(axes: Any, columns: int, step: float, unit: str) -> None:
    most = _BAR * columns * step
    decade = 10.0 ** math.floor(math.log10(most))
    length = max(k * decade for k in (1, 2, 5) if k * decade <= most or k == 1)
    artists = require("mpl_toolkits.axes_grid1.anchored_artists", "plot", "a report")
    bar = artists.AnchoredSizeBar(
        axes.transData, length / step, f"{length:g} {unit}", "lower right", color="yellow", frameon=False, pad=0.3
    )
    bar.size_bar.get_children()[0].set_linewidth(3)
    axes.add_artist(bar)


def _profiles(axes: Any, given: Array, used: Array, account: Account) -> None:
    steps = account.steps or (1.0,) * used.ndim
    for axis, (name, step) in enumerate(zip("zyx"[-used.ndim :], steps, strict=True)):
        for psf, style, kind in ((given, ":", "given"), (used, "-", "used")):
            line = lines_of(psf)[axis] / psf.max()
            places = (np.arange(len(line)) - line.argmax()) * step
            axes.plot(places, np.maximum(line, _FAINTEST / 2), style, color=f"C{axis}", label=f"{name}, {kind}")
    reach = 3 * max(np.multiply(widths_of(given), steps))
    axes.set(title="the PSF, as given and as used", xlabel=account.unit, xlim=(-reach, reach), yscale="log")
    axes.set(ylim=(_FAINTEST, 1.3), ylabel="share of the peak")
    axes.legend(fontsize=8)


def _facts(frame: Any, given: Array, used: Array, point: Array | None) -> list[str]:
    """`point` is the image of a point after the restoration."""
    account, estimates = frame._account, frame.estimates
    steps = account.steps or (1.0,) * used.ndim
    names = "zyx"[-used.ndim :]
    before = widths_of(used)

    def row(title: str, cells: Any) -> str:
        return f"{title:<22}" + "".join(f"{cell:>8}" for cell in cells)

    def lengths(widths: list[float]) -> list[str]:
        return [f"{width * step:.3g}" for width, step in zip(widths, steps, strict=True)]

    return [
        row(f"FWHM, in {account.unit}", names),
        row("  PSF as given", lengths(widths_of(given))),
        row("  resolution before", lengths(before)),
        row("  resolution after", ["?"] if point is None else lengths(widths_between_pixels(point))),
        row("A point's light within the PSF's FWHM", []),
        row("  before", [f"{core_share(used, before):.0%}"]),
        row("  after", ["?" if point is None else f"{core_share(point, before):.0%}"]),
        "",
        row("Pixels across the PSF", [f"{width:.1f}" for width in before]),
        row(f"  meets Nyquist ({NYQUIST:g})", ["yes" if round(width, 1) >= NYQUIST else "no" for width in before]),
        "",
        row("Reduced chi-square", [f"{frame.chi2:.3g}"]),
        row("Noise of a pixel", [f"{estimates['sigma']:.3g}"]),
        row("Point sources", [f"{estimates.get('sources', 0):.0f}"]),
        row("Saturated pixels", [f"{estimates['saturated']:.0f}"]),
        row("Bad pixels", [f"{estimates['damaged']:.0f}"]),
    ]
