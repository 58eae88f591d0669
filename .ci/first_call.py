"""Run the main jobs on an installed nnlsfast with an empty cache, and fail if any needs the compiler."""

import os
import sys
import tempfile

import numpy as np

import nnlsfast as nf

with tempfile.TemporaryDirectory() as cache:
    os.environ["NNLSFAST_CACHE_DIR"] = cache
    rng, psf = np.random.default_rng(0), nf.psf.moffat(3.0)
    A, X = rng.random((200, 10)), rng.random((100, 10))
    assert np.allclose(nf.nnls(A, A @ X[0])[0], X[0]) and np.allclose(nf.nnls_batch(A, X @ A.T)[0], X)
    blurred, truth = nf.problems.observe(1e4 * nf.problems.spacecraft() + 10, psf)
    for dtype, method in [("f4", "auto"), ("f8", "auto"), ("f4", "sgp")]:
        image = nf.problems.poisson_noise(blurred).astype(dtype)
        assert np.linalg.norm(nf.deconvolve(image, psf, method=method).x - truth) < np.linalg.norm(image - truth)
    assert "numba" not in sys.modules, "a kernel was compiled"
    assert not os.listdir(cache), "a transform was measured"
