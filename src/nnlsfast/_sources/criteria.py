"""What counts as a point source, and as a PSF that fits them, for the search and for `psf.measure` alike."""

DETECTION = 5.0  # standard deviations, at which noise makes about one source in a million pixels
MIN_STARS = 5  # sources that must agree before they decide anything about the PSF
GOOD_FIT = 1.4  # the reduced chi-square that an error in the noise's estimate can give
EXTENDED = 0.09  # the share by which a point may be wider than the PSF, which varies over a real frame
PSF_UNCERTAINTY = 0.02  # of a source's light: no PSF is known better, and one that is farther off gets a warning
APART = 3.5  # in the PSF's sigma: peaks of a residual that lie closer may have one cause
CLOSE = 1.2  # in the same unit: an error in the PSF can imitate a pair that is so close
