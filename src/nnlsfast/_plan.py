"""What is decided about a frame before it is fitted, and its JSON."""

import dataclasses
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from nnlsfast._util import checks as check

SCHEMA = 1


class Slice(NamedTuple):
    """A plane, row or column whose values were `factor` times the true ones plus `offset`. Factor 0 means unlit."""

    axis: int
    position: int
    factor: float
    offset: float


@dataclass(frozen=True)
class Plan:
    """The noise model and the background of a camera's frames, as `estimate` measured them.

    A plan can be applied to frames of any shape. A pixel of brightness `y` has the variance `(y - offset) /
    electrons_per_count + (read_noise / electrons_per_count) ** 2`, or `sigma ** 2` if `electrons_per_count` is None.
    All values are in the image's units, unless their description says otherwise.
    """

    sigma: float
    """The standard deviation of the noise in a typical pixel."""
    electrons_per_count: float | None = None
    """The camera's gain, as in FITS's `GAIN`; None if the noise does not grow with the brightness."""
    read_noise: float | None = None
    """The read noise in electrons. A measured value includes the shot noise of any sky that was already subtracted."""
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
    """The slices of the first frame that had a factor or an offset of their own, as `(axis, position, factor, offset)`.
    They are listed for information only. Flicker differs between frames, so each frame is corrected separately."""
    channels: tuple["Plan", ...] = ()
    """A plan for each channel, if there are several. The fields above are then those of the first."""
    views: tuple["Plan", ...] = ()
    """A plan for each view of `deconvolve_views`."""

    def __post_init__(self) -> None:
        for name in ("sigma", "electrons_per_count", "correlation", "weight", "read_noise"):
            if (value := getattr(self, name)) is not None or name in ("sigma", "correlation"):
                check.number(value, f"plan.{name}", closed=name == "read_noise")
        for value in (self.offset, self.saturation or 0, self.background or 0, *self.sky):
            check.number(value, "each level of plan", -math.inf)
        if len(self.sky) not in (0, 1, 1 + len(self.shape)):
            raise ValueError(f"plan.sky={self.sky} does not suit shape {self.shape}: give a slope for each axis")

    def to_json(self) -> str:
        """Return the plan as JSON, which `from_json` reads back exactly, in this release and in later ones."""
        return json.dumps({"schema": SCHEMA, **dataclasses.asdict(self)}, indent=2)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Plan":
        """Read a plan from the JSON that `to_json` wrote."""
        try:
            fields = dict(json.loads(text))
            if (schema := fields.pop("schema")) == SCHEMA:
                return cls._from_fields(fields)
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(f"plan is not valid ({error}): pass the text that Plan.to_json wrote") from None
        raise ValueError(f"plan has schema {schema}, from a later nnlsfast: upgrade nnlsfast")

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Plan":
        tuples: dict[str, Any] = {name: tuple(fields.get(name, ())) for name in ("sky", "shape")}
        tuples |= {name: tuple(map(cls._from_fields, fields.get(name, ()))) for name in ("channels", "views")}
        tuples["slices"] = tuple(Slice(*one) for one in fields.get("slices", ()))
        return cls(**{**fields, **tuples})


Plan.__module__ = "nnlsfast"  # so that pickles do not depend on this file's place
