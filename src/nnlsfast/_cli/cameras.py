"""Give the files of a batch that are from one camera its offset and its gain.

An image that is bright everywhere does not show the offset, so each file alone would get another. Files are taken to
be from one camera if their noise is alike at the same brightness.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._cli.inputs import Inputs
from nnlsfast._cli.ledger import Ledger
from nnlsfast._deconvolve.estimate.camera import planned_noise
from nnlsfast._deconvolve.estimate.patches import spread_over
from nnlsfast._deconvolve.series import as_one
from nnlsfast._images import estimate
from nnlsfast._plan import Plan
from nnlsfast._util.windows import Transposed, load, middle
from nnlsfast.psf._estimate import bounded

_MOST_PIXELS = 2**21  # of the middle of a frame, which stands for its file
_LEVELS = 5, 50, 99  # percentiles of an image, at which variances are compared
_ALIKE = 2.0, 1.3, 2.0  # the factors by which they may differ there, since a line is best known at the median


class _Sample(NamedTuple):
    """The middle of the first frame of each channel."""

    kind: str  # what files of one camera have in common
    channels: NDArray[Any]
    psf: Any
    plans: Sequence[Plan]
    keywords: dict[str, Any]  # of `estimate`

    def fits(self, plans: Sequence[Plan]) -> bool:
        """Whether these give each channel about the variance that its own plan does."""
        for values, own, other in zip(self.channels, self.plans, plans, strict=True):
            levels = np.nanpercentile(values, _LEVELS)
            ratios = np.divide(*(planned_noise(one).variance(levels) for one in (own, other)))
            if not (np.abs(np.log(ratios)) < np.log(_ALIKE)).all():
                return False
        return True


class Cameras:
    """`gather` reads one of the `images`. The ledger keeps the cameras under `key`, so a later run has the same."""

    def __init__(
        self,
        images: Sequence[Path],
        gather: Callable[[Path], Inputs],
        keywords: dict[str, Any],
        ledger: Ledger,
        key: str,
    ) -> None:
        self._images = images
        self._gather = gather
        self._keywords = keywords
        self._ledger = ledger
        self._key = f"cameras for {key}"
        self._sample_of = functools.cache(self._other_sample)

    def plan_for(self, path: Path, given: Inputs) -> Plan | None:
        """None if no other file is from its camera, or if maps of its own describe its noise."""
        with warnings.catch_warnings(action="ignore"):  # the restoration gives them again
            if not (sample := self._sample(given)) or not (camera := self._known(sample) or self._new(path, sample)):
                return None
            own = estimate(load(given.image), given.psf, channel_axis=given.channel_axis, **self._for(given))
        if len(plans := own.channels or (own,)) != len(camera):
            return None
        return as_one([_shared(*pair) for pair in zip(plans, camera, strict=True)], "channels")

    def _for(self, given: Inputs) -> dict[str, Any]:
        return given.keywords() | self._keywords

    def _sample(self, given: Inputs) -> _Sample | None:
        if any(isinstance(one, Transposed) for one in given.fields.values()):
            return None
        shape = given.image.shape
        axes = len(given.frame_axes)
        outer = [slice(0, n if axis == given.channel_axis else 1) for axis, n in enumerate(shape[:-axes])]
        values = np.asarray(given.image[(*outer, *middle(shape[-axes:], bounded(shape[-axes:], _MOST_PIXELS)))])
        values = values.reshape(-1, *values.shape[-axes:])
        psf = given.psf if isinstance(given.psf, list) else [given.psf]
        try:
            plan = estimate(values, psf, channel_axis=0, **self._for(given))
        except ValueError:  # that part is blank
            return None
        kind = f"{values.dtype}, {len(values)} channels, {axes} axes"
        return _Sample(kind, values, psf, plan.channels or (plan,), self._for(given))

    def _other_sample(self, path: Path) -> _Sample | None:
        try:
            return self._sample(self._gather(path))
        except (OSError, ValueError):  # which is told when the file's turn comes
            return None

    def _known(self, sample: _Sample) -> Sequence[Plan] | None:
        cameras = (
            list(map(Plan.from_json, own)) for kind, own in self._ledger.get(self._key) or () if kind == sample.kind
        )
        return next(filter(sample.fits, cameras), None)

    def _new(self, path: Path, sample: _Sample) -> Sequence[Plan] | None:
        """From the file together with some others. One's line may be poorly known at the other's brightness."""
        others = (self._sample_of(one) for one in spread_over(list(self._images)) if one != path)
        alike = [
            one
            for one in others
            if one and one.kind == sample.kind and (one.fits(sample.plans) or sample.fits(one.plans))
        ]
        if not alike:
            return None
        members = [sample, *alike]
        shape = np.min([one.channels.shape[1:] for one in members], axis=0).tolist()
        series = np.stack([one.channels[:, *middle(one.channels.shape[1:], shape)] for one in members], axis=1)
        plan = estimate(series, sample.psf, channel_axis=0, **sample.keywords)
        camera = [
            dataclasses.replace(
                own, channels=(), psf_correction=None, sky=_lowest(own, *(one.plans[k] for one in members))
            )
            for k, own in enumerate(plan.channels or (plan,))
        ]
        if not sample.fits(camera):
            return None
        self._ledger.put(
            self._key, [*(self._ledger.get(self._key) or ()), [sample.kind, [one.to_json() for one in camera]]]
        )
        return camera


def _lowest(*plans: Plan) -> tuple[float, ...]:
    """Of the skies that were found."""
    return min((one.sky for one in plans), key=lambda sky: sky[0] if sky else math.inf)


def _shared(own: Plan, camera: Plan) -> Plan:
    """The sky of an image is seen, and is its own. That of a volume is the offset, as far as the haze lets it show."""
    if camera.electrons_per_count:
        line = {name: getattr(camera, name) for name in ("electrons_per_count", "read_noise", "offset")}
        own = dataclasses.replace(own, **line)
    return dataclasses.replace(own, sky=_lowest(own, camera)) if len(own.shape) > 2 and not own.subtracts_sky else own
