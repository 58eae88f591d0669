"""Check a tiled run's arguments, and fit its tiles to the memory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnlsfast._deconvolve import footprint
from nnlsfast._deconvolve.default.pieces import Candidates
from nnlsfast._deconvolve.frames import Framing, checked_background, is_array, is_from_a_file, unpacked
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._tiled.inputs import TiledInput
from nnlsfast._tiled.layout import Layout, fitted, halo_for
from nnlsfast._tiled.survey import MAX_SAMPLED, Sampling
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_MAX_TILES = 10**6  # Dask's scheduler needs some kilobytes for each
_GLOBAL_OPTIONS = {"relaxed", "conserve_flux"}
_WORTH_FEWER = 1.6  # fewer and larger tiles run at once if that divides the work by this
_HAZY = 2.0  # the loss of contrast from which every cut changes the result, so that tiles are kept large


class Job:
    """What is to be restored, and how."""

    def __init__(self, settings: ImageSettings, image: Any, psf: Any, keywords: Mapping[str, Any]) -> None:
        self.settings = settings
        self.gpu: int | None = None  # the one that the caller has chosen, if the tiles run in its process
        if is_from_a_file(image):
            raise TypeError(
                "image comes from io.read, which deconvolve_tiled does not accept: pass its .data, and channel_axis"
            )
        if settings.callback:
            raise ValueError(
                "callback is not supported with tiles, which run independently: leave it out, and use progress=True"
            )
        if any(np.ndim(penalty.weight) for penalty in settings.penalties):
            raise ValueError("penalty has a weight for each pixel, which tiles do not support: pass one number")
        if any(getattr(penalty, "operator", None) is not None for penalty in settings.penalties):
            raise ValueError("penalty has an operator for the whole frame, which tiles do not support: use Roughness")
        self.axis_names = [str(name) for name in image.dims] if hasattr(image, "dims") else None
        image, masks, weights, finds_bad_pixels = unpacked(image, keywords["mask"], keywords["weights"])
        self.image = TiledInput(image, "image")
        shape = self.image.shape
        self.framing = Framing(shape, psf, keywords["channel_axis"], finds_bad_pixels)
        settings.check_frames(self.framing.frame_shape)
        maps = keywords["background"], weights, keywords["read_noise"], *masks
        background, weights, read_noise, *masks = map(self.framing.spread, maps)
        self.inputs: list[Any] = [
            self.image,
            TiledInput(background, "background", shape)
            if is_array(background)
            else checked_background(background, shape),
            TiledInput(weights, "weights", shape) if is_array(weights) else check.weights(weights, shape, "image"),
            TiledInput(read_noise, "read_noise", shape) if is_array(read_noise) else None,
            *(TiledInput(one if is_array(one) else [one], "mask", shape) for one in masks),
        ]
        self.dtype = self.settings.precision(self.image.dtype)
        # The less light the PSF's core holds, the farther a tile's edge affects the result.
        split = [psf for psf in self.framing.psfs if psf.split and settings.splits]
        self.haze = 1 / min((contrast_kept(psf.values) for psf in split), default=1)

    def untiled(self) -> Layout:
        splits, shape = self.settings.splits, self.framing.frame_shape
        psfs = [one for psf in self.framing.psfs for one in (psf.cores() if splits else psf.each())]
        taps = tuple(map(max, zip(*(psf.shape for psf in psfs), strict=True)))
        cores = halo_for(psfs, self.settings.boundary, self.settings.starts_flat)
        widths = self.settings.widths(len(shape))
        halo = tuple(math.ceil(h * self.haze**0.5 + 2 * width) for h, width in zip(cores, widths, strict=True))
        return Layout(shape, shape, halo, taps, self.settings.boundary == "periodic")

    def layout_for(self, tile: Any) -> Layout | None:
        if tile is None:
            return None
        shape = self.framing.frame_shape
        lengths = check.shape(tile if np.iterable(tile) else (tile,) * len(shape), "tile")
        if len(lengths) == len(self.image.shape):
            lengths = tuple(lengths[axis] for axis in self.framing.frame_axes)
        if len(lengths) != len(shape):
            raise ValueError(
                f"tile={tile} does not suit frames of shape {shape}: pass one length, or one for each axis"
            )
        return dataclasses.replace(self.untiled(), tile=tuple(map(min, lengths, shape)))


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How a job is divided."""

    layout: Layout
    sampling: Sampling
    pilots_whole: bool  # whether a frame is small enough to be its own sample
    at_once: int  # tiles at once in a process
    most: int  # the working size that its memory holds
    settings: ImageSettings  # with the threads of one tile

    @classmethod
    def of(cls, job: Job, layout: Layout | None, memory: int, threads: int, steps: Sequence[int]) -> "Tiling":
        """`memory` and `threads` are those of one process. Without a `layout`, tiles are multiples of `steps`."""
        settings = job.settings
        untiled = job.untiled()
        in_use = [name for name, value in settings.options.items() if value]
        element = footprint.bytes_per_element(settings, job.dtype, len(untiled.shape), job.framing.given_psfs[0])
        most = memory // element
        frames = math.prod(job.image.shape) // math.prod(untiled.shape)
        if layout is None:
            layout = fitted(untiled, most, steps)
            at_once = threads
            while at_once > 1 and job.haze < _HAZY:
                shared = fitted(untiled, most // at_once, steps)
                if shared.working_size * at_once <= most and shared.overhead <= _WORTH_FEWER * layout.overhead:
                    layout = shared
                    break
                at_once //= 2
        if layout.working_size > most:
            raise MemoryError(
                f"tiles of shape {layout.tile}, with a halo of {layout.halo}, need "
                f"{footprint.in_words(layout.working_size * element)}, but memory is {footprint.in_words(memory)}: "
                "raise memory, or pass a smaller tile or psf"
            )
        if layout.count * frames > _MAX_TILES:
            raise ValueError(f"image makes {layout.count * frames} tiles: raise tile or memory, or restore it in parts")
        at_once = 1 if settings.device == "cuda" else min(threads, most // layout.working_size, layout.count * frames)
        settings = dataclasses.replace(settings, workers=threads // at_once, dtype=job.dtype, progress=False)
        sampling = Sampling.for_pilot(layout, most)
        pilots_whole = layout.count == 1 or untiled.working_size <= min(most, MAX_SAMPLED)
        if layout.count > 1 and not (settings.method._tiles_match and _GLOBAL_OPTIONS.isdisjoint(in_use)):
            warn(f"method={settings.method.name!r} adapts to each tile, so seams may show: leave the method out")
        return cls(layout, sampling, pilots_whole, at_once, most, settings)

    def candidates(self, psf: CleanPsf) -> Candidates | None:
        """For the survey, if the PSF is corrected on its sample, and the memory holds the pieces of a whole frame."""
        if self.pilots_whole or not self.settings.correct_psf:
            return None
        found = Candidates.of(self.layout.shape, psf)
        return found if found.wanted * footprint.working_size(found.shape, self.layout.taps) <= self.most else None
