"""Image restoration: `planning` measures a plan, `model` applies it to a frame, and `default/` or `named` fits it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from nnlsfast._deconvolve import blind
from nnlsfast._deconvolve.estimate.camera import Camera
from nnlsfast._deconvolve.frames import ImageStack
from nnlsfast._deconvolve.options import MAP_OPTIONS
from nnlsfast._deconvolve.planning import Planner
from nnlsfast._deconvolve.report import check_blank, with_account
from nnlsfast._deconvolve.series import Series, planner_for, restore_stack
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._plan import Plan
from nnlsfast._solve.result import Result
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays


def planned(image: Any, psf: Any, keywords: Mapping[str, Any]) -> Plan:
    """`estimate` for arrays."""
    stack, _ = _stack(image, psf, keywords)
    planner = Planner(stack.frame_shape, Camera.checked(**keywords), True, check.workers(keywords["workers"]))
    series = Series(stack, None, planner)
    if all(stack.frame(index).is_blank for index in series.plans):
        check_blank([()], 1)
    return series.plan


def restored(settings: ImageSettings, image: Any, psf: Any, keywords: Mapping[str, Any]) -> Result:
    """`deconvolve` for arrays."""
    stack, told = _stack(image, psf, keywords)
    settings.check_frames(stack.frame_shape)
    series = Series(stack, settings.plan, planner_for(stack.frame_shape, settings))
    result = with_account(restore_stack(stack, series.plan, settings, series.restore), psf_origin=tuple(told))
    return where_given(dataclasses.replace(result, notes=(*told, *result.notes)), image, settings)


def _stack(image: Any, psf: Any, keywords: Mapping[str, Any]) -> tuple[ImageStack, list[str]]:
    """With notes on the PSFs that had to be estimated."""
    fields = {name: keywords[name] for name in ("channel_axis", *MAP_OPTIONS)}
    psf, told = (psf, []) if psf is not None else blind.psfs_of(image, fields, check.workers(keywords["workers"]))
    return ImageStack(image, psf, **fields), told


def where_given(result: Result, image: Any, settings: ImageSettings) -> Result:
    """An image on the GPU gives a result there."""
    is_there = settings.device == "cuda" and device_arrays.holds(image)
    return dataclasses.replace(result, x=device_arrays.to_device(result.x)) if is_there else result
