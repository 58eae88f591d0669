"""What a run returns, and what its callback sees."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._plan import Plan
from nnlsfast._report import account, figure, page
from nnlsfast._solve.fit import Fit, ReorderedFit, StackFit
from nnlsfast._util import checks as check

STOPPED_BY_RULE, OUT_OF_ITERATIONS, STOPPED_BY_CALLBACK, STALLED = range(4)


class _ReadOnly(dict[str, float]):
    """Unlike a `MappingProxyType`, it can be written as JSON, and it is pickled as a plain dict."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("estimates is a read-only summary: to change the noise model, pass a modified plan")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`, `deconvolve` or `denoise`."""

    x: NDArray[Any]
    """The solution."""
    nit: int
    """The number of the iteration that gave `x`. For inner-outer methods, the inner steps are counted."""
    success: bool
    """Whether a stopping rule was met or, with `stop=None`, all the iterations were run."""
    status: int
    """0 for success, 1 if `max_iter` was reached, 2 if the callback stopped the run, and 3 if the run stalled."""
    message: str
    """Why the run ended."""
    objective: float
    """The objective at `x`, in the data's units."""
    n_matvec: int
    """The number of products with `A` or its adjoint, including the set-up. A product with `AᵀA` counts as two."""
    history: dict[str, NDArray[np.float64]]
    """`"objective"` and `"n_matvec"` at the start and after each iteration, even those past `nit`."""
    method: str
    """The method's name."""
    noise: str
    """The noise model that was fitted."""
    estimates: Mapping[str, float] = field(default_factory=dict)
    """A read-only summary of what `deconvolve` measured, in the image's units. Several frames give their mean.

    - `sigma` is the typical standard deviation of the noise.
    - `gain` and `offset` give the variance as `gain * (brightness - offset)`, if it grows with the brightness.
    - `correlation` is 1 for white noise, and larger for the noise of a resampled image.
    - `background` is the mean of what was subtracted. `sky` and `sky_range` are the mean and the range of the sky.
    - `ignored` counts the pixels that were not fitted, including the `saturated` ones and the bad ones, `damaged`.
    - `psf_pedestal` is the fraction of the PSF's sum that was a constant pedestal, and was removed.
    - `sky_excess` is the level that was subtracted to remove the bias of `x >= 0` on an empty sky.
    - `weight` is the mean regularisation weight of the default method.
    - `sources` is the number of point sources. `psf_error` is the fraction of the brightest sources' light that the
      PSF fails to model. `resolved` counts objects of one size that are too wide to be listed, if they are most.
    - `psf_width_x` and so on are the factors by which the sources or the image's spectrum changed the PSF's width.
    """
    frames: tuple["Result", ...] = ()
    """For a stack of frames or channels, the result of each, in C order."""
    plan: Plan | None = None
    """The noise model and the background that `deconvolve` used."""
    background: NDArray[Any] | float = 0.0
    """The number or image that `deconvolve` subtracted, so that `x + background` has the flux of the input."""
    chi2: float | None = None
    """The reduced chi-square of `deconvolve`, under the plan's noise model. A good fit gives about 1."""
    sources: Any = None
    """The point sources that `deconvolve` fitted: a structured array for `astropy.table.Table` or pandas.

    Its fields are `id`, `frame`, `x`, `y`, `z` in a volume, `flux`, the standard error of each of those four,
    `flags`, `snr` and `size`. `x` runs along the last axis, and 0 is the centre of the first pixel. `flags` is the sum
    of 1 for a blend, 2 for a source near the border, 4 for a saturated one, 8 for a bad fit and 16 for a masked centre.
    `snr` is the flux over its error, and `size` is the source's fitted width over the PSF's.
    """
    psf: Any = None
    """The PSF that the fit used, after every correction. For several channels, it is that of the first."""
    notes: tuple[str, ...] = ()
    """What `deconvolve` estimated or corrected before the fit, in words: the PSF, faulty slices, and seams."""
    doubts: tuple[str, ...] = ()
    """For each check that a restoration fails: what is wrong, and what to do about it. Each was also a warning."""
    _account: account.Account | None = None
    _extended: NDArray[Any] | None = None
    _thumbnail: Any = None  # in place of `_fit`, in results that release 0.1 stored
    _fit: Fit | StackFit | ReorderedFit | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimates", _ReadOnly(self.estimates))

    @property
    def extended(self) -> NDArray[Any]:
        """The extended emission, which is `x` without the point sources."""
        return self.x if self._extended is None else self._extended

    @cached_property
    def model(self) -> NDArray[Any]:
        """The fitted model of the data: `A x` plus the background, including the light from outside the frame."""
        return self._kept_fit().model()

    @cached_property
    def residual(self) -> NDArray[Any]:
        """The data minus `model`, and NaN where they were ignored."""
        return self._kept_fit().signal_and_residual()[1]

    def _kept_fit(self) -> Fit | StackFit | ReorderedFit:
        if self._fit is None:
            raise AttributeError(
                "this result has no model, because its frame is blank or release 0.1 saved it: run it again"
            )
        return self._fit

    def describe(self) -> str:
        """Return a paragraph for a methods section: the version, the algorithm, the PSF, the noise and the call.

        It cites the papers that the method rests on.
        """
        own = self._account or account.Account(repr(self.method), "0.1")  # that release stored no account
        iterations = [frame.nit for frame in self.frames or (self,) if frame.noise]
        return account.paragraph(own, self.noise, iterations, self.plan, self.estimates, self.notes, self.chi2)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the input, the result, the residual and the convergence.

        That of a restored image is a report. It opens with a verdict, and adds the PSF, the resolution and the
        sampling. It shows the frame with the most `doubts`, or else the first; `frames[k].plot()` shows another. A
        volume is shown as XY and XZ sections through its brightest structure. Save the figure with its `savefig`
        method. This needs the `plot` extra.
        """
        drawable = [frame for frame in self.frames if frame._fit or frame._thumbnail]
        shown = max(drawable, key=lambda frame: len(frame.doubts), default=self)
        x = check.real_array(shown.x, "x")
        kept = shown._fit or shown._thumbnail
        fit = kept.signal_and_residual() if kept else None
        if fit and fit[0].shape[1:] == x.shape:  # several views
            fit = fit[0][0], fit[1][0]
        if fit and shown._account and shown._account.given_psf is not None:
            return page.draw(shown, x, fit, self.doubts, self.describe())
        title = f"{shown.method}, {shown.noise} noise, {shown.nit} iterations: {shown.message}"
        return figure.draw(x, fit, shown.history["objective"], shown.nit, title)

    def __getstate__(self) -> dict[str, Any]:
        """An `x` on a device is stored as a NumPy array."""
        return {**self.__dict__, "x": check.real_array(self.x, "x")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, estimates=_ReadOnly(state.get("estimates", {})))

    def __repr__(self) -> str:
        return "\n".join(f"{name:>9}: {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'.format
        rows = (f"<tr><th>{name}</th>{cell(html.escape(text))}</tr>" for name, text in self._summary().items())
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        lines = {
            "message": self.message,
            "success": str(self.success),
            "x": f"{self.x.dtype} array of shape {self.x.shape}",
            "frames": str(len(self.frames) or ""),
            "method": self.method,
            "noise": self.noise,
            "nit": str(self.nit),
            "n_matvec": str(self.n_matvec),
            "objective": f"{self.objective:.6g}",
            "chi2": "" if self.chi2 is None else f"{self.chi2:.3g}",
            "estimates": ", ".join(f"{name}={value:.4g}" for name, value in self.estimates.items() if value),
            "notes": "; ".join(self.notes),
            "doubts": "; ".join(self.doubts),
        }
        return {name: text for name, text in lines.items() if text}


class State:
    """What a callback or a stopping rule sees after an iteration. Read `x` during the call, not later."""

    def __init__(self, nit: int, objective: float, n_matvec: int, read: Callable[[], NDArray[Any]]) -> None:
        self.nit = nit
        self.objective = objective
        self.n_matvec = n_matvec
        self._read = read

    @cached_property
    def x(self) -> NDArray[Any]:
        """A copy of the iterate, in the shape and units of `Result.x`."""
        return self._read()
