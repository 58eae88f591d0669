"""What follows each step of the sources: whether it is taken, and what it means for their neighbours."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._runtime.language import inlined
from nnlsfast._runtime.patterns import INDICES, takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.photometry import Step
from nnlsfast._sources.view import View

Array = NDArray[Any]
Layout = tuple[Array, Array]  # the places of all sources, and the matrix that makes the PSF round, with a sigma of 1

_SETTLED = 0.2  # in its standard error: a smaller step is not taken
_NONLINEAR = 10.0  # times the relative size of a step: the share of it that the next may have to mend
_REACTION = 2.0  # times their overlap: the share of a source's step that its neighbour may have to answer
_ROUNDING = 1e-5  # pixels, or the share of a flux: float32 stamps cannot show a smaller step
_SOURCES_IN_A_TASK = 256
_LAYOUT_TYPES = ("float64[2]", "float64[2]")


class Taken(NamedTuple):
    """Each source after its step. `lengths` are over that of the least step that is taken, and 0 for a smaller one."""

    places: Array
    flux: Array
    lengths: Array
    is_settled: Array


class Neighbours(NamedTuple):
    """Of each source. The distances are in the PSF's sigma, and infinite where there is no such neighbour."""

    separations: Array
    foreign: Array  # their flux that overlaps its own
    stronger: Array  # the distance of the nearest whose strength exceeds its flux
    weaker: Array  # and of the nearest other one


@inlined
def _sources_of(task: int, count: int) -> range:
    return range(task * _SOURCES_IN_A_TASK, min((task + 1) * _SOURCES_IN_A_TASK, count))


def _tasks_for(count: int) -> int:
    return -(-count // _SOURCES_IN_A_TASK)


@takes(
    ("float64[2]", "float64[2]", "float64[1]", "bool[1]"),
    ("float64[2]",) * 5,
    "float64[1]",
    INDICES,
    "float64[1]",
    INDICES,
)
@parallel
def _take(task: int, thread: int, job: Any) -> None:
    (places, flux, lengths, is_settled), step, doubt, axes, sigmas, shape = job
    move, position_error, new_flux, flux_error, chi2 = step
    for n in _sources_of(task, len(places)):
        least = math.inf
        length = flux_share = move_share = 0.0
        for v in range(flux.shape[1]):
            own = _SETTLED * max(math.sqrt(max(chi2[n, v], 1.0)), doubt[n])
            least = min(least, own)
            change = abs(new_flux[n, v] - flux[n, v])
            length = max(length, (change - _ROUNDING * abs(flux[n, v])) / (own * flux_error[n, v]))
            flux_share = max(flux_share, change / max(abs(new_flux[n, v]), flux_error[n, v]))
        for a in range(len(axes)):
            place, margin = places[n, axes[a]], sigmas[axes[a]]
            move[n, a] = min(max(move[n, a], -margin - place), shape[axes[a]] - 1 + margin - place)
            length = max(length, (abs(move[n, a]) - _ROUNDING) / (least * position_error[n, a]))
            move_share = max(move_share, abs(move[n, a]) / margin)
        lengths[n] = length if length > 1 else 0.0
        is_settled[n] = _NONLINEAR * (move_share + flux_share) * lengths[n] < 1
        if lengths[n]:
            for a in range(len(axes)):
                places[n, axes[a]] += move[n, a]
            for v in range(flux.shape[1]):
                flux[n, v] = new_flux[n, v]


def taken(step: Step, places: Array, flux: Array, doubt: Array, sigmas: Array, axes: Array, view: View) -> Taken:
    """From these places and fluxes. No source leaves the frame by more than the PSF's `sigmas`.

    `doubt` is a factor on the errors of each, by which its step is judged.
    """
    found = Taken(places.copy(), flux.copy(), np.empty(len(places)), np.empty(len(places), bool))
    proposed = step.move, step.position_error, step.flux, step.flux_error, step.chi2
    job = tuple(found), proposed, doubt, axes, sigmas, np.array(view.shape)
    _take(view.threads, True, _tasks_for(len(places)), job)
    return found


@inlined
def _separation(layout: Layout, a: int, b: int) -> float:
    places, metric = layout
    square = 0.0
    for k in range(3):
        along = 0.0
        for axis in range(3):
            along += (places[a, axis] - places[b, axis]) * metric[axis, k]
        square += along * along
    return math.sqrt(square)


@inlined
def _overlap(separation: float) -> float:
    """A Moffat profile, which has a PSF's wings."""
    return 1 / (1 + separation**2 / 6) ** 3


@takes("bool[1]", "int64[2]", _LAYOUT_TYPES, "float64[1]")
@parallel
def _mark_affected(task: int, thread: int, job: Any) -> None:
    is_affected, members, layout, lengths = job
    for n in _sources_of(task, len(members)):
        for k in range(1, members.shape[1]):
            other = members[n, k]
            if other < len(lengths) and lengths[other]:
                is_affected[n] |= _REACTION * _overlap(_separation(layout, n, other)) * lengths[other] > 1


def affected(members: Array, layout: Layout, lengths: Array, threads: int) -> Array:
    """Whether each source must answer the steps of its neighbours, which have these `lengths`."""
    is_affected = np.zeros(len(members), bool)
    _mark_affected(threads, True, _tasks_for(len(members)), (is_affected, members, layout, lengths))
    return is_affected


@takes(("float64[2]", *("float64[1]",) * 3), "int64[2]", _LAYOUT_TYPES, "float64[1]", "float64[1]")
@parallel
def _survey(task: int, thread: int, job: Any) -> None:
    (separations, foreign, stronger, weaker), members, layout, flux, strengths = job
    for n in _sources_of(task, len(members)):
        own = members[n, 0]
        foreign[n] = 0
        stronger[n] = weaker[n] = math.inf
        for k in range(1, members.shape[1]):
            other = members[n, k]
            separations[n, k - 1] = math.inf
            if other < len(flux):
                separations[n, k - 1] = separation = _separation(layout, own, other)
                foreign[n] += flux[other] * _overlap(separation)
                nearest = stronger if strengths[other] > flux[own] else weaker
                nearest[n] = min(nearest[n], separation)


def neighbours_of(members: Array, layout: Layout, flux: Array, strengths: Array, threads: int) -> Neighbours:
    """Of the first source in each row of `members`. The other arguments are of all sources."""
    found = Neighbours(np.empty((len(members), members.shape[1] - 1)), *np.empty((3, len(members))))
    _survey(threads, True, _tasks_for(len(members)), (tuple(found), members, layout, flux, strengths))
    return found
