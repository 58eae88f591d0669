"""`deconvolve_views`: one picture from several images of a scene, as one fit through stacked blurs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from nnlsfast._deconvolve import notes, where_given
from nnlsfast._deconvolve.estimate.registration import Match, aligned, match, shifted
from nnlsfast._deconvolve.frames import ImageStack
from nnlsfast._deconvolve.model import Model, Saturation
from nnlsfast._deconvolve.options import MAP_OPTIONS, Options, with_options
from nnlsfast._deconvolve.report import blank_result, call_of, with_account
from nnlsfast._deconvolve.restore import Show
from nnlsfast._deconvolve.series import Series, as_one, one_each, planner_for, restore_stack, way_of
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._plan import Plan
from nnlsfast._solve.fit import StackFit
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn


@with_options
def deconvolve_views(
    images: Sequence[ArrayLike] | ArrayLike,
    psfs: Sequence[Any] | ArrayLike,
    *,
    offsets: ArrayLike | Literal["auto"] = "auto",
    scales: ArrayLike | Literal["auto"] = "auto",
    **keywords: Unpack[Options],
) -> Result:
    """Restore one image from several views or exposures of a scene, each with its own PSF and noise.

    The views must have the same shape, and must be registered apart from a shift. The result has the pixel grid and the
    units of the first view. Its `model` and `residual` have a new first axis, with an image for each view. Its
    `estimates` include `view1_scale`, `view1_offset_x`, `view1_sigma` and so on for each view after the first. A view
    that is blank, or that does not show the same scene as the others, is left out with a warning.

    The keywords that are not listed here are those of `deconvolve`.

    Parameters
    ----------
    images, psfs
        An image and a PSF for each view, in the forms that `deconvolve` takes.
    offsets
        The shift of the scene in each view, in pixels along each axis. `"auto"` measures shifts of up to 0.4 times the
        frame's size, to a fraction of a pixel. 0 means that the views are already aligned.
    scales
        The relative brightness of the scene in each view, or `"auto"` to measure it. If you pass both `scales` and
        `offsets`, the views are not checked against each other.
    plan
        One plan for all views, or the plan of an earlier result, which holds one for each view.
    background, mask, weights, read_noise
        One value for all views, or a list with one for each. If no background is given, the background level of each
        view is matched to that of the first.
    """
    given: dict[str, Any] = {**keywords, "offsets": offsets, "scales": scales}
    settings = ImageSettings.checked(**keywords)
    views, psfs = _listed(images, "images"), _listed(psfs, "psfs")
    if len(views) != len(psfs):
        raise ValueError(
            f"images has {len(views)} views but psfs has {len(psfs)} along its first axis: pass a list with a PSF "
            f"for each, as in [psf] * {len(views)} if they share one"
        )
    shapes = [np.shape(getattr(one, "data", one) if hasattr(one, "uncertainty") else one) for one in views]
    if len(set(shapes)) > 1:
        raise ValueError(f"images has the shapes {shapes}: pad or crop them to one, with NaN where a view has no data")
    for rule in (rule for rule in settings.rules or () if rule._needs_convolution and len(views) > 1):
        raise ValueError(f"stop={rule} is for one image: use 'auto', Discrepancy or RelativeChange")
    fields = {name: _for_each(given[name], name, len(views), shapes[0]) for name in MAP_OPTIONS}
    stacks = []
    for k, (image, psf) in enumerate(zip(views, psfs, strict=True)):
        try:
            stacks.append(
                ImageStack(image, psf, given["channel_axis"], **{name: values[k] for name, values in fields.items()})
            )
        except ValueError as error:
            raise ValueError(f"view {k}: {error}") from error
    if len({one.frame_shape for one in stacks}) > 1:
        raise ValueError(f"psfs has {[len(one.frame_shape) for one in stacks]} axes: pass PSFs with equal numbers")
    settings.check_frames(stacks[0].frame_shape)
    joint = _Joint(stacks, offsets, scales, settings)
    restore_one = joint.restore if len(views) > 1 else joint.series[0].restore
    result = restore_stack(stacks[0], as_one([one.plan for one in joint.series], "views"), settings, restore_one)
    for k in sorted(joint.left_out):
        warn(
            f"view {k} is left out, since it is blank or does not show the scene of the others: check that it is "
            "exposed, and is not flipped or rotated. If it does belong, pass offsets and scales"
        )
    return where_given(with_account(result, call=call_of(deconvolve_views, given)), views[0], settings)


def _listed(values: Any, name: str) -> list[Any]:
    if isinstance(values, PsfGrid | str) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"{name} is empty or is not a list: pass a list with one for each view")
    return [values[k] for k in range(len(values))]


def _for_each(value: Any, name: str, count: int, shape: tuple[int, ...]) -> list[Any]:
    if not (isinstance(value, list | tuple) or np.ndim(value) > len(shape) or np.shape(value) == (count,) != shape):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries for {count} views: pass one for each, or one array for all")
    return list(value)


class _Joint:
    """Restores the frames that have one index in all views."""

    def __init__(self, stacks: list[ImageStack], offsets: Any, scales: Any, settings: ImageSettings) -> None:
        count = len(stacks)
        shape = stacks[0].frame_shape
        self._offsets: Any = _given(offsets, "offsets", (count, len(shape)))
        self._scales: Any = _given(scales, "scales", (count,))
        if self._offsets[0] is not None:
            self._offsets = self._offsets - self._offsets[0]
            if (np.abs(self._offsets) > np.subtract(shape, 0.5)).any():
                raise ValueError(f"offsets puts a view outside the first, of shape {shape}: pass them in pixels")
        if self._scales[0] is not None:
            self._scales = [check.number(float(one), "scales") / self._scales[0] for one in self._scales]

        plans = one_each(settings.plan, "views", count)
        self.series = [Series(*pair, planner_for(shape, settings)) for pair in zip(stacks, plans, strict=True)]
        self.left_out: set[int] = set()

    def restore(self, index: tuple[int, ...], settings: ImageSettings, last: LastRun, show: Show) -> Result:
        frames = {k: one.frame(index, settings.workers) for k, one in enumerate(self.series)}
        if not (usable := {k: one for k, one in frames.items() if not one.is_blank}):
            return blank_result(frames[0], settings.method.name)
        lit = [k for k, one in usable.items() if np.nanmin(data := one.with_nan()) < np.nanmax(data)] or [min(usable)]
        way = way_of(settings)
        models = {k: way.model(frames[k], _for_a_view(self.series[k].plan_for(index, frames[k]))) for k in lit}
        first = lit[0]
        matches = dict[int, Match]()
        for k in lit:  # the first view may be the one that does not match
            if 2 * (len(matches) + 1) <= len(lit):
                found = {j: self._match(models, k, j, settings.workers) for j in lit if j != k}
                found = {j: one for j, one in found.items() if one}
                first, matches = (k, found) if len(found) > len(matches) else (first, matches)
        self.left_out |= set(frames) - {first, *matches}
        fitted = [models[first], *(_in_units_of(models[first], models[k], one) for k, one in matches.items())]
        result = way.restore(fitted, settings, last, show)
        result.sources["frame"] = np.take([first, *matches], result.sources["frame"])
        result.sources.sort(order=["id", "frame"])
        estimates = {**result.estimates, "damaged": sum(one.frame.bad_pixel_count for one in fitted)}
        for k, one in matches.items():
            own = {"scale": one.scale, "level": one.level, "sigma": models[k].noise.sigma}
            own |= {f"offset_{axis}": float(step) for axis, step in zip("xyz", one.offset[::-1], strict=False)}
            estimates |= {f"view{k}_{name}": value for name, value in own.items()}
        fit = StackFit((len(frames), *result.x.shape), result.x.dtype, [(([first, *matches],), cast(Any, result._fit))])
        told = (f"view {k}: {note}" for k in (first, *matches) for note in notes.on_the_frame(models[k].frame))
        return dataclasses.replace(result, estimates=estimates, notes=(*told, *result.notes), _fit=fit)

    def _match(self, models: dict[int, Model], first: int, k: int, workers: int | None) -> Any:
        offset = None if self._offsets[k] is None else self._offsets[k] - self._offsets[first]
        scale = self._scales[k] and self._scales[k] / self._scales[first]
        pair = models[first], models[k]
        found = match(pair[0].frame, pair[1].frame, [one.noise for one in pair], offset, scale, workers)
        backgrounds = [one.frame.background for one in models.values()]
        is_known = all(one is not None for one in backgrounds) and any(map(np.any, backgrounds))
        return found._replace(level=0.0) if found and is_known else found


def _for_a_view(plan: Plan) -> Plan:
    """A wrong correction of one view's PSF would also spoil what the others show, so only a certain one is applied."""
    is_presumed = (own := plan.psf_correction) and own.shares and not own.is_certain
    return dataclasses.replace(plan, psf_correction=None) if is_presumed else plan


def _in_units_of(first: Model, view: Model, found: Match) -> Model:
    """On the first view's pixels, and over its background, since all views must agree on the scene."""
    frame = aligned(view.frame, found)
    back = -np.rint(found.offset)
    background = 0.0 if first.frame.background is None else first.frame.background
    change = background + first.frame.steps - cast(Any, frame.background) - frame.steps
    zero = found.level - found.scale * change  # in the view's own units
    noise = view.noise.mapped(lambda values: shifted(values, back)).in_units_of(found.scale, zero)
    if frame.usable is not None:
        noise = noise._replace(weights=noise.weights * frame.usable)
    saturation = view.saturation and Saturation(
        (view.saturation.level - zero) / found.scale, shifted(view.saturation.pixels, back, False)
    )
    frame = dataclasses.replace(frame, data=frame.data + change, steps=first.frame.steps)
    return view._replace(frame=frame, noise=noise, zero=first.zero, background=first.background, saturation=saturation)


def _given(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    if isinstance(value, str):
        check.choice(value, ("auto",), name)
        return [None] * shape[0]
    array = check.finite_array(value, name).astype(float)
    if array.ndim and (array.size != math.prod(shape) or len(array) != shape[0]):
        raise ValueError(f"{name} has shape {array.shape}: pass shape {shape}, for all the views, or 'auto'")
    return array.reshape(shape) if array.ndim else np.full(shape, array)
