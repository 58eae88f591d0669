"""What is decided about a frame before it is fitted, and its JSON."""

import dataclasses
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._util import checks as check

SCHEMA = 2
_LARGEST = 1e150  # of a level or a noise, so that its square is a float too


class Slice(NamedTuple):
    """A plane, row or column whose values were `factor` times the true ones plus `offset`. Factor 0 means unlit."""

    axis: int
    position: int
    factor: float
    offset: float


class PsfCorrection(NamedTuple):
    """What a frame showed about one PSF, which has the digest `psf`.

    The corrected PSF is a mixture of shrunken copies of it. There are none if the frame did not contradict it.
    """

    psf: str
    shares: tuple[float, ...] = ()
    scales: tuple[tuple[float, ...], ...] = ()
    """For each copy, the factor on its width along each axis."""
    is_certain: bool = False
    """Whether no extended scene could explain the frame under the PSF itself, rather than only no typical one."""
    widths: tuple[float, ...] = ()
    """If point sources decided instead, the factor on the PSF's width that they share along each axis."""
    change: tuple[Any, ...] = ()
    """What they then add to its shape, on a grid with so many `steps` for each pixel along each axis."""
    steps: tuple[int, ...] = ()

    @property
    def mean_widths(self) -> list[float]:
        """Along each axis, the factor by which the mixture changes the PSF's width, in the mean over its light."""
        return np.average(self.scales, 0, self.shares).tolist() if self.shares else []


@dataclass(frozen=True)
class Plan:
    """The noise model, the background and the PSF's correction for a camera's frames, as `estimate` measured them.

    A plan can be applied to frames of any shape. A pixel of brightness `y` has the variance `(y - offset) /
    electrons_per_count + (read_noise / electrons_per_count) ** 2`, or `sigma ** 2` if `electrons_per_count` is None.
    All values are in the image's units, unless their description says otherwise.
    """

    sigma: float
    """The standard deviation of the noise in a typical pixel."""
    electrons_per_count: float | None = None
    """The camera's gain, as in FITS's `GAIN`; None if the noise does not grow with the brightness."""
    read_noise: float | None = None
    """The read noise in electrons, or the rms of a map of it. A measured value includes the shot noise of any sky that
    was already subtracted."""
    offset: float = 0.0
    """The camera's offset (bias), which is the value of a pixel that receives no light."""
    correlation: float = 1.0
    """The noise power in the PSF's passband divided by the variance. It is 1 for white noise, and more if resampled."""
    weight: float | None = None
    """If `weights` were given, the weight at which a pixel has the noise that this plan describes."""
    weights_have_shot_noise: bool = False
    """Whether `weights` already fall with the brightness, so that no shot noise is added to them."""
    saturation: float | None = None
    """The detector's saturation level, if any pixels reached it."""
    background: float | None = 0.0
    """The background that was given, or None if it was an array."""
    sky: tuple[float, ...] = ()
    """The sky above `background`, if one was found: its level at the first pixel, then its slope along each axis."""
    shape: tuple[int, ...] = ()
    """The shape of the frames that were measured. Beyond it, the sky keeps the value that it has at the border."""
    subtracts_sky: bool = False
    """Whether all the sky is subtracted, as `background="auto"` asks, or only the part below `background`."""
    slices: tuple[Slice, ...] = ()
    """The slices that had a factor or an offset of their own, as `(axis, position, factor, offset)`. They are listed
    for information only. Each frame is corrected separately, and the plan of its own result lists its slices."""
    channels: tuple["Plan", ...] = ()
    """A plan for each channel, if there are several. The fields above are then those of the first."""
    views: tuple["Plan", ...] = ()
    """A plan for each view of `deconvolve_views`."""
    background_is_offset: bool = False
    """Whether a `background` array is a map of the camera's offset, rather than light. `offset` is then added to it."""
    weights_are_read_noise: bool = False
    """Whether `weights` describe only the read noise of each pixel, rather than its exposure."""
    read_factor: float | None = None
    """If there is a map of the read noise, the variance that a unit of `read_noise ** 2` or of `1 / weights` adds."""
    psf_correction: PsfCorrection | None = None
    """How the PSF is corrected. For another PSF, or if this is None, the correction is measured on the image."""

    def __post_init__(self) -> None:
        for name in ("sigma", "electrons_per_count", "correlation", "weight", "read_noise", "read_factor"):
            if (value := getattr(self, name)) is not None or name in ("sigma", "correlation"):
                check.number(value, f"plan.{name}", closed=name.startswith("read"))
        for value in (self.offset, self.saturation or 0, self.background or 0, *self.sky):
            check.number(value, "each level of plan", -math.inf)
        for name in ("weights_have_shot_noise", "subtracts_sky", "background_is_offset", "weights_are_read_noise"):
            check.flag(getattr(self, name), f"plan.{name}")
        for n in self.shape:
            check.integer(n, "each length in plan.shape", 1)
        if own := self.psf_correction:
            for value in (*own.shares, *own.widths, *(scale for scales in own.scales for scale in scales)):
                check.number(value, "each number in plan.psf_correction", 0, 2)
            check.flag(own.is_certain, "plan.psf_correction.is_certain")
            for step in own.steps:
                check.integer(step, "each of plan.psf_correction.steps", 1)
            change = check.finite_array(own.change, "plan.psf_correction.change")
            if own.change and not change.ndim == len(own.steps) == len(own.widths):
                raise ValueError("plan.psf_correction needs steps and widths for each axis of change: set it to None")
            if len(own.shares) != len(own.scales):
                raise ValueError("plan.psf_correction needs a share for each row of scales: set it to None")
        if len(self.sky) not in (0, 1, 1 + len(self.shape)):
            raise ValueError(f"plan.sky={self.sky} does not suit shape {self.shape}: give a slope for each axis")

    def _check_range(self) -> None:
        """Refuse numbers whose squares, or the variances that they give, leave the range of floats."""
        for name in ("sigma", "electrons_per_count", "correlation", "weight"):
            check.number(getattr(self, name) or 1, f"plan.{name}", 1 / _LARGEST, _LARGEST)
        check.number(self.correlation, "plan.correlation", 0.1, 1e6)
        largest = _LARGEST * min(self.electrons_per_count or 1, 1)
        check.number(self.read_noise or 0, "plan.read_noise", 0, largest, closed=True)
        for value in (self.offset, self.saturation or 0, self.background or 0, *self.sky):
            check.number(value, "each level of plan", -_LARGEST, _LARGEST)
        for one in (*self.channels, *self.views):
            one._check_range()

    def to_json(self) -> str:
        """Return the plan as JSON, which `from_json` reads back exactly, in this release and in later ones."""
        return json.dumps({"schema": SCHEMA, **dataclasses.asdict(self)}, indent=2)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Plan":
        """Read a plan from the JSON that `to_json` wrote."""
        try:
            fields = dict(json.loads(text))
            if (schema := fields.pop("schema")) in range(1, SCHEMA + 1):  # each has only added fields
                (plan := cls._from_fields(fields))._check_range()
                return plan
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(f"plan is not valid ({error}): pass the text that Plan.to_json wrote") from None
        raise ValueError(f"plan has schema {schema}, from a later nnlsfast: upgrade nnlsfast")

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Plan":
        tuples: dict[str, Any] = {name: tuple(fields.get(name, ())) for name in ("sky", "shape")}
        tuples |= {name: tuple(map(cls._from_fields, fields.get(name, ()))) for name in ("channels", "views")}
        tuples["slices"] = tuple(Slice(*one) for one in fields.get("slices", ()))
        if correction := fields.get("psf_correction"):
            tuples["psf_correction"] = PsfCorrection(*_as_tuples(correction))
        return cls(**{**fields, **tuples})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


Plan.__module__ = "nnlsfast"  # so that pickles do not depend on this file's place
