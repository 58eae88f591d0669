"""Decide what the frames of a channel share, and check that each frame agrees with it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nnlsfast._deconvolve.default import correction, starlight
from nnlsfast._deconvolve.default.pieces import pieces_of
from nnlsfast._deconvolve.estimate import make_plan, patches
from nnlsfast._deconvolve.estimate.camera import Camera, noise_of
from nnlsfast._deconvolve.estimate.noise import has_noise
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._plan import Plan
from nnlsfast._util.naming import option

_OTHER_CAMERA = 4.0  # the factor on a gain or a variance that no error of its estimate reaches


class Sampled(NamedTuple):
    """A frame as its `pieces`: itself, or patches that represent it. `busiest` replace those in correcting the PSF."""

    pieces: Sequence[Frame]
    busiest: Sequence[Frame] = ()


class Planner(NamedTuple):
    """Makes plans for frames of a `shape`."""

    shape: tuple[int, ...]
    camera: Camera
    corrects_psf: bool
    workers: int | None

    def plan(self, frames: Iterable[Sampled], given: Plan | None, is_series: bool) -> Plan | None:
        """From a few frames of a channel, which are read one by one. If they are all blank, there is none."""
        found, busiest = list[patches.Patch](), list[Frame]()
        contrast = -math.inf
        agrees = False
        for pieces, known in frames:
            agrees = agrees or bool(given and _agrees(pieces, given))
            found += (own := [] if agrees and not self._lacks_correction(given, pieces) else self._patches(pieces))
            if own and (spread := max(one.peak for one in own) + max(one.darkness for one in own)) > contrast:
                busiest = list(known) or [part for piece in pieces for part in pieces_of(piece)]
                contrast = spread
        if not found:
            return given
        plan = given if given and agrees else make_plan(patches.chosen(found), self.shape, self.camera)
        if given and not agrees:
            _check_camera(given, plan)
            plan = given
        if not given and self.corrects_psf:
            plan = starlight.without_stars(busiest, plan, self.camera, self.workers)
        if self._lacks_correction(plan, busiest):
            measured = correction.measured(
                busiest, self.suited(plan, busiest) if given or is_series else plan, is_series, self.workers
            )
            plan = dataclasses.replace(plan, psf_correction=measured)
        return plan

    def suited(self, plan: Plan, pieces: Sequence[Frame]) -> Plan:
        """The plan or, for a frame whose noise is distinctly another, one of its own with the same PSF."""
        if _agrees(pieces, plan) or not (found := self._patches(pieces)):
            return plan
        if plan.subtracts_sky or plan.background:  # the call need not repeat what the plan was made with
            background = None if plan.subtracts_sky else plan.background
            found = [one._replace(frame=dataclasses.replace(one.frame, background=background)) for one in found]
        own = make_plan(patches.chosen(found), self.shape, self.camera)
        return dataclasses.replace(own, psf_correction=plan.psf_correction)

    def _lacks_correction(self, plan: Plan | None, pieces: Sequence[Frame]) -> bool:
        return bool(self.corrects_psf and pieces and not (plan and correction.is_measured(plan, pieces[0].psf)))

    def _patches(self, pieces: Sequence[Frame]) -> list[patches.Patch]:
        return [one for piece in pieces for one in patches.sample(piece, patches.patch_shape(pieces[0].shape))]


def _agrees(pieces: Sequence[Frame], plan: Plan) -> bool:
    """A frame may have regions with more noise than the plan says, so most of its pieces decide."""
    return bool(np.mean([has_noise(one, noise_of(one, plan)) for one in pieces] or [False]) >= 0.5)


def _check_camera(given: Plan, own: Plan) -> None:
    """One camera's line may be poorly known far from where it was measured, but its gain does not change."""
    if given.electrons_per_count:
        if not own.electrons_per_count:
            return
        ratio = own.electrons_per_count / given.electrons_per_count
        facts = f"{own.electrons_per_count:.3g} electrons a count, but plan has {given.electrons_per_count:.3g}"
    else:
        ratio = (own.sigma / given.sigma) ** 2
        facts = f"noise of {own.sigma:.3g}, but plan has {given.sigma:.3g}"
    if not 1 / _OTHER_CAMERA < ratio < _OTHER_CAMERA:
        raise ValueError(
            f"image shows {facts}, so the plan is for another camera, exposure or unit: "
            f"leave out {option('plan', '--plan')}, or estimate one from this image"
        )
