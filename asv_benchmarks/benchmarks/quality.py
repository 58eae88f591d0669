"""How good the picture is with no tuning, on 90 cases that the stop was not fitted to."""

import itertools

import numpy as np
import scipy.signal

import nnlsfast as nf

from .common import QUICK
from .quality_cases import cases

ITERATIONS = 500


def stop_over_best(case):
    """The error at the automatic stop over the least error of a run that goes on far past it."""
    errors = []

    def follow(state):
        errors.append(case.error(state.x))
        return state.nit > 5 * np.argmin(errors) + 50

    nf.deconvolve(case.image, case.psf, stop=None, max_iter=ITERATIONS, callback=follow)
    nit = nf.deconvolve(case.image, case.psf, max_iter=ITERATIONS).nit
    return case.error(nf.deconvolve(case.image, case.psf, stop=None, max_iter=nit).x) / min(errors)


def skimage_errors(image, psf, error, most=ITERATIONS):
    """The error after each of scikit-image's Richardson-Lucy iterations, until it has clearly turned.

    scikit-image has no callback, so its iteration is repeated here; a test holds the two equal. It gets every
    help: data without negative values, in units that suit it, and an odd PSF, which it centres as we do.
    """
    psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape]).astype(np.float32)
    unit = np.float32(image.max())
    data, x, errors = np.maximum(image / unit, 0), np.full(image.shape, 0.5, np.float32), []
    while len(errors) < most and len(errors) <= 2 * np.argmin([*errors, np.inf]) + 20:
        blurred = scipy.signal.convolve(x, psf, "same") + 1e-12
        x = x * scipy.signal.convolve(data / blurred, np.flip(psf), "same")
        errors.append(np.nan_to_num(error(x * unit), nan=np.inf))
    return errors


class AutomaticStop:
    timeout = 1800

    def setup_cache(self):
        rows = []
        for case in itertools.islice(cases(), 3 if QUICK else None):
            ours = case.error(nf.deconvolve(case.image, case.psf, max_iter=ITERATIONS).x)
            rows.append((stop_over_best(case), ours < min(skimage_errors(case.image, case.psf, case.error))))
        return np.array(rows)

    def track_error_over_best(self, table, percentile):
        return np.percentile(table[:, 0], percentile)

    track_error_over_best.params, track_error_over_best.param_names = [50, 90, 100], ["percentile"]
    track_error_over_best.unit = "ratio"

    def track_share_ahead_of_skimage_at_its_best(self, table):
        return table[:, 1].mean()

    track_share_ahead_of_skimage_at_its_best.unit = "share"
