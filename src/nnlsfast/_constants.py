"""Tuned numbers of the default restoration, each with its unit and its reason."""

# The fit. Its unknown has the noise's standard deviation as its unit.
COMPACT = 0.4  # a PSF whose core holds less than this fraction of its light is hazy
STEPS_PER_UPDATE = 5  # steps between two updates of the weights, which change slowly
EVIDENCE_FACTOR = 3.0  # a factor on the evidence's weights: blur hides part of a picture's noise from the likelihood
MAX_WEIGHT = 15.0  # stronger smoothing would not converge within the steps
MAX_AMPLIFICATION = 100.0  # of any frequency, which bounds the harm of a PSF that is too wide
SLOPE_SHARE = 0.3  # the weight of first differences, over that of second ones
DATA_CURVATURE = 0.4  # of the misfit, in the preconditioner: blur lowers it from 1 at most frequencies
MIN_BEND = 0.4  # of the unknown's square root law, so that bright light converges under constant noise too
HOLD_BELOW = 1e-3  # of the largest sensitivity: with no penalty, a pixel below it would amplify noise without limit

# Tests of significance.
LIKELY = 3.0  # standard deviations, for one test in a frame
OUTLIER = 4.0  # standard deviations, for one test among thousands
IMPOSSIBLE = 8.0  # standard deviations, for a test of every pixel, whose noise is only roughly known
DISTINCT = 2.0  # a ratio of variances that errors of estimation do not reach
DOMINANT = 4.0  # a ratio of powers from which the smaller is neglected

# The patches that represent a frame or a series.
PATCH = 64  # pixels along each side; the noise's spectrum is measured on half of that
PATCHES = 16  # enough for the gain to a few percent
FRAMES = 8  # of a series, evenly spaced
SAMPLES = 2**14  # values that a statistic is taken over

# Noise.
PHOTON_FLOOR = 0.4  # photons, added to data and model so that the variance is never 0; Anscombe (1948) has 3/8
NOISELESS = 1e-5  # of the peak: the least noise that is assumed, which is well above float32's rounding
LEAKAGE = 10.0  # times what the PSF passes through the noise filter, since stars between pixels pass more
NARROWER = 0.85  # times the PSF's width: stars that are this sharp are not taken for correlated noise
BLOCK = 10  # pixels along each side of the blocks in which the sky and the local noise are measured

# The sky.
SKY_SHARE = 0.2  # of the blocks, which must be flat and dark for a sky to be detected
SKY_MARGIN = 0.5  # in the scatter of its blocks: the wings of sources raise a fitted sky
FLOOR_MARGIN = 2.0  # the same for a sky that only bounds the fit, which must leave room for noise
FLAT_HAZE = 0.1  # of a stack's contrast: the most that the haze on its empty parts varies

# Bad pixels.
SHARPEST_STAR = 0.6  # pixels: the sigma of a star that is never taken for a spike, whatever the PSF
PSF_ERROR = 1.5  # the factor by which real light may be sharper than the PSF, before it counts as bad
MAX_BAD = 0.05  # of the frame: with more spikes, it is simply sharper than its PSF
PLATEAU = 0.06  # of the peak: the ripple that a flat field leaves on a clipped core
STEP = 0.6  # the share of its height that light gains within one pixel, at an edge that no blur has softened
UNLIT = 0.25  # of the light of its neighbours: a slice that got less is left out, since its noise would be amplified

# Point sources.
DETECTION = 5.0  # standard deviations, at which noise makes about one source in a million pixels
CELLS = 8  # resolution elements in a source's window: fitting its background then costs under a tenth in precision
GOOD_FIT = 1.4  # the reduced chi-square that an error in the noise's estimate can give
EXTENDED = 0.09  # the share by which a point may be wider than the PSF, which varies over a real frame
MAX_WIDTH_FACTOR = 1.3  # times the PSF's width: sources that share a larger one are taken to be resolved
RESOLVED = 1.5  # pixels: a source whose own FWHM seems larger is drawn at that, since a point would be far off
MIN_STARS = 5  # that must agree on the PSF's width
PSF_UNCERTAINTY = 0.02  # of a source's light: no PSF is known better, and one that is farther off gets a warning

# Views.
MAX_OFFSET = 0.4  # of the frame: the largest offset that is searched
WELL_SEEN = 0.9  # the share of a PSF's light or energy that stands for all of it
MISMATCH = 0.3  # of the PSF's width: views that differ as much as a shift of this would make them show other scenes

# The PSF.
MIN_POSITIVE = 0.1  # its sum over its absolute sum; noise in wide, empty wings lowers it
NOTICEABLE_SHIFT = 0.45  # pixels
RANK_ERROR = 0.001  # of the PSF's light, from lowering its rank: three times that can move a bright result by 1%
HALO_ERROR = 0.003  # of a blurred scene's contrast, from the halo's coarse grid: below the noise of 100,000 photons
