"""The keywords of `deconvolve` that are not arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnlsfast._deconvolve.default.evidence import DEFAULT
from nnlsfast._deconvolve.estimate.camera import Camera
from nnlsfast._operators.geometry import BOUNDARIES
from nnlsfast._plan import Plan
from nnlsfast._solve.settings import Settings
from nnlsfast._sources import catalogue
from nnlsfast._sources.criteria import DETECTION
from nnlsfast._util import checks as check
from nnlsfast._util.windows import is_inside


@dataclass(frozen=True)
class ImageSettings(Settings):
    """The checked keywords of an image restoration."""

    boundary: str
    smoothing: float
    resolution: tuple[float, ...] | None  # one for all axes, or one for each
    camera: Camera
    plan: Plan | None
    sources: Any  # "auto", "only", None, or an array of places
    threshold: float
    correct_psf: bool

    @classmethod
    def checked(cls, **given: Any) -> "ImageSettings":
        """`method="auto"` suits the penalty: the default's own has the default method, and any other has SGP."""
        method, penalty = (isinstance(given[k], str) and given[k].lower() == "auto" for k in ("method", "penalty"))
        if method and given["options"] not in (None, {}):
            raise ValueError("options belongs to a method, but none is named: pass method too, as in method='sgp'")
        is_default = method and penalty
        plan = given["plan"]
        camera = Camera.checked(**given)
        given["method"] = DEFAULT if is_default else "sgp" if method else given["method"]
        given["penalty"] = None if penalty else given["penalty"]
        smoothing = check.number(given["smoothing"], "smoothing", 1e-6, 1e6, closed=True)
        if smoothing != 1 and not is_default:
            raise ValueError("smoothing applies only to the default method: leave out method and penalty")
        if (resolution := given["resolution"]) is not None:
            widths = resolution if np.iterable(resolution) else (resolution,)
            resolution = tuple(check.number(width, "resolution", 0, 1e3, closed=True) for width in widths)
        if not isinstance(plan, Plan | None):
            raise TypeError(f"plan={plan!r} is not a Plan: pass what estimate or Plan.from_json returns")
        if plan:
            plan._check_range()
        for name, value in camera._asdict().items() if plan else ():
            if value not in (None, getattr(plan, name)):
                raise ValueError(
                    f"{name}={value:g} differs from the value in plan: leave one out, or pass {name} to estimate"
                )
        if plan and isinstance(given.get("background"), str) and not plan.subtracts_sky:
            raise ValueError("background='auto' cannot change an existing plan: pass it to estimate instead")
        boundary = check.choice(given["boundary"], BOUNDARIES, "boundary")
        own = {"boundary": boundary, "smoothing": smoothing, "resolution": resolution, "camera": camera, "plan": plan}
        own["correct_psf"] = check.flag(given["correct_psf"], "correct_psf") and is_default
        own["sources"] = _checked_sources(given["sources"], is_default)
        own["threshold"] = check.number(given["threshold"], "threshold")
        if own["threshold"] != DETECTION and not is_default:
            raise ValueError("threshold applies only to the default method: leave out method and penalty")
        return cls(**vars(Settings.checked(**given)), **own)

    @classmethod
    def checked_for_workers(cls, **given: Any) -> "ImageSettings":
        """For tiles, which may run on a cluster: this machine need have no GPU."""
        device = check.choice(given["device"], check.DEVICES, "device")
        return dataclasses.replace(cls.checked(**given | {"device": "cpu"}), device=device)

    @property
    def is_default(self) -> bool:
        return self.method == DEFAULT

    def widths(self, axes: int) -> tuple[float, ...]:
        """The `resolution` along each axis of a frame, or zeros."""
        widths = self.resolution if self.resolution is not None else (0.0,)
        if len(widths) not in (1, axes):
            raise ValueError(f"resolution has {len(widths)} values but psf has {axes} axes: pass one, or one for each")
        return widths * (axes // len(widths))

    @property
    def fits_only_sources(self) -> bool:
        return isinstance(self.sources, str) and self.sources == "only"

    @property
    def has_places(self) -> bool:
        return isinstance(self.sources, np.ndarray)

    def check_frames(self, shape: tuple[int, ...]) -> None:
        """Before any work, that the keywords suit frames of that shape."""
        self.widths(len(shape))
        if not self.has_places:
            return
        places = self.sources
        if places.shape[1] != len(shape):
            raise ValueError(f"sources has shape {places.shape} but psf has {len(shape)} axes: pass a column for each")
        if (is_outside := ~is_inside(places, shape)).any():
            raise ValueError(
                f"sources has {places[is_outside][0].tolist()}, outside the frame of shape {shape}: "
                "pass positions within it, either in columns named x and y, or in index order with y before x"
            )

    @property
    def splits(self) -> bool:
        """Whether a wide PSF is split into a core and a halo, whose border needs a method that scales its steps."""
        return self.boundary == "free" and (self.method._scaled or self.method._takes_a_box)

    @property
    def starts_flat(self) -> bool:
        return not (self.method._back_projects or self.method._image_options)

    def precision(self, data: np.dtype[Any]) -> np.dtype[Any]:
        return self.dtype or np.dtype(np.float64 if data.kind == "f" and data.itemsize >= 8 else np.float32)


def _checked_sources(sources: Any, is_default: bool) -> Any:
    """`"auto"` is the method's own way, and only the default fits sources."""
    if (places := catalogue.places_in(sources, "sources")) is not None:
        sources = places
    if isinstance(sources, str):
        sources = check.choice(sources, ("auto", "only"), "sources")
    elif sources is not None and (sources := check.finite_array(sources, "sources").astype(float)).ndim != 2:
        raise ValueError(f"sources has shape {sources.shape}: pass a row for each source, 'auto', 'only' or None")
    if not (is_default or sources is None or (isinstance(sources, str) and sources == "auto")):
        raise ValueError("sources applies only to the default method: leave out method and penalty")
    return sources if is_default else None
