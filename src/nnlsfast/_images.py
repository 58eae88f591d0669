"""`deconvolve` and `estimate`, which take arrays or images from files."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, Unpack, cast

from numpy.typing import ArrayLike

from nnlsfast._deconvolve import planned, restored
from nnlsfast._deconvolve.frames import is_from_a_file
from nnlsfast._deconvolve.options import Options, PlanOptions, with_options
from nnlsfast._deconvolve.report import call_of, with_account
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._plan import Plan
from nnlsfast._solve.result import Result

Outcome = TypeVar("Outcome", Plan, Result)
Psfs = ArrayLike | PsfGrid | Sequence[ArrayLike | PsfGrid]


@with_options
def estimate(image: ArrayLike, psf: Psfs | None = None, **keywords: Unpack[PlanOptions]) -> Plan:
    """Measure the noise, the background and the correction of the PSF, as `deconvolve` does before its fit.

    The result is a `Plan`. Pass it to `deconvolve` as `plan=` to treat other frames from the same camera in the same
    way. The arguments are those of `deconvolve`. A plan stores no arrays, so you must pass the PSF, `mask`, `weights`
    and any map of `background` or `read_noise` to `deconvolve` again.
    """
    return _applied(planned, image, psf, {**keywords})


@with_options
def deconvolve(image: ArrayLike, psf: Psfs | None = None, **keywords: Unpack[Options]) -> Result:
    """Deconvolve an image, with its point-spread function (PSF) if you have one. No parameter needs tuning.

    The function measures the noise and the background, masks bad pixels, corrects the PSF, and fits point sources. It
    then minimises the negative log-likelihood of the data plus a smoothness penalty. The regularisation weight of that
    penalty is chosen from the data, separately for each pixel and axis.

    Parameters
    ----------
    image
        A signal, an image or a volume. If it has more axes than the PSF, its leading axes index the frames of a series.
        Pixels that are NaN, infinite, masked or saturated are ignored. The mask and the uncertainty of an Astropy
        `CCDData` are used, and so are the axes, pixel size and optics of an image from `nnlsfast.io.read`.
    psf
        The point-spread function, with its centre at index `psf.shape // 2`. Any constant pedestal is removed from it,
        and it is normalised to sum to 1. With `channel_axis`, you can give each channel its own PSF, as a list of
        arrays or as an array that has a channel axis too. If both the PSF and the image come from `read`, the PSF is
        resampled to the image's pixel size. With None, a PSF is computed for each channel from the optics in the
        image's file, or else estimated as by `psf.estimate`. A `psf.grid` describes a PSF that varies over the frame.
    plan
        The noise model, the background and the correction of the PSF, from `estimate` or from an earlier result. By
        default they are measured once for all the frames of each channel. A plan from another camera is refused.
    electrons_per_count, read_noise
        The camera's gain, and its read noise in electrons, if you know them. The read noise may be a map with a value
        for each pixel of the camera. The camera's offset is always measured.
    correct_psf
        If True, the default method corrects a PSF that the image's spectrum or its point sources contradict.
        `Result.psf` is the PSF that was used.
    sources
        `"auto"` detects point sources, such as stars or beads, and fits the flux and the sub-pixel position of each.
        They are listed in `Result.sources`. None fits no point sources, and `"only"` fits nothing but point sources and
        a sky. Positions ask for forced photometry, and the table then has exactly their rows. They are a table with the
        columns `x`, `y` and `z`, such as an earlier `Result.sources`, or an array of shape `(n, ndim)` in index order.
    threshold
        The least signal-to-noise ratio of a source that is detected. A lower one only adds rows to the table.
    smoothing
        A factor on the regularisation weights. Try 3 for a smoother result, or 0.3 for a sharper one.
    resolution
        The full width at half maximum (FWHM), in pixels, that a point source should have in the result. Pass one
        number, or one for each axis. With None the result is as sharp as the data allow, so a star shrinks to about one
        pixel.
    method, options
        The name of a method, as in `solve`, and a dict of its options. `"auto"` chooses the method that suits
        `penalty`.
    noise
        The noise model: `"gaussian"`, `"poisson"`, or `"auto"` to choose from the data.
    boundary
        How the edges of the frame are treated. `"free"` also solves for the light that comes from outside the frame,
        which prevents ringing at the edges. `Convolution` describes the other choices.
    background
        A number or an array that is known to have been added to the blurred image, or `"auto"` to estimate the sky. It
        is subtracted from the result. Where the measured sky is lower than this value, the sky is subtracted instead.
        The array may be a camera's map of offsets. Like every map, it may have the shape of one plane or frame.
    mask
        An array that is True where a pixel should be ignored. Bad pixels, such as hot pixels and cosmic rays, are also
        detected and ignored, with a warning. Pass `False` to turn that detection off.
    weights
        The inverse variance of each pixel. If the weights do not include the shot noise of the sources, the default
        method adds it.
    penalty
        The regularisation penalty. `"auto"` means adaptive smoothness for the default method, and no penalty for a
        named method. You can also pass None, or penalties as in `solve`. These are minimised by scaled gradient
        projection (SGP), unless `method` names another method.
    stop
        When to stop: `"auto"`, None for exactly `max_iter` iterations, a stopping rule, a function, or a list of these.
    max_iter
        The most iterations that a frame may take, which is 1000 by default. `stop` usually ends it far sooner.
    channel_axis
        The axis of colours or other channels. The noise and the background are measured separately for each channel.
    dtype
        The working precision. The default is float64 for a float64 image, and float32 for any other.
    device, workers, progress, callback
        As in `solve`. If the callback returns True, the fit of the current frame ends.

    Returns
    -------
    Result
        Its `x` is the restored image, which has the shape and the units of `image`. `Result.background` has been
        subtracted from it.
    """
    settings = ImageSettings.checked(**keywords)
    result = _applied(functools.partial(restored, settings), image, psf, {**keywords})
    return with_account(result, call=call_of(deconvolve, keywords))


def _applied(function: Callable[..., Outcome], image: Any, psf: Any, keywords: dict[str, Any]) -> Outcome:
    if not is_from_a_file(image):
        return function(image, psf, keywords)
    from nnlsfast.io import _arguments

    return cast(Outcome, _arguments.applied(function, image, psf, keywords))
