"""One run takes new data, weights and penalties with what it already has."""

import dataclasses
import math

import numpy as np
import pytest
from reference import relative_error

import nnlsfast as nf
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._solve.run import Run
from nnlsfast._solve.settings import Settings

A = nf.Convolution(nf.psf.moffat(2.0, 7), (20, 24), boundary="free", engine="fft")
KEYWORDS = {"method": "sgp", "stop": nf.ProjectedGradient(1e-9), "max_iter": 20_000, "device": "cpu", "progress": False}
UNSET = dict.fromkeys(("options", "penalty", "dtype", "workers", "callback"))


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_new_data_mask_and_weight_need_no_new_plan_or_buffer(noise, monkeypatch, rng):
    run, settings = (
        Run(CpuBackend(float), A._blur, noise, (0.0, math.inf), 0.0),
        Settings.checked(noise=noise, **KEYWORDS, **UNSET),
    )
    y, mask = rng.poisson(40, A.y_shape).astype(float), rng.random(A.y_shape) < 0.2
    changes = [(y, 1.0, 0.5), (y, 1.0, 0.25), (y, 1.0 - mask, 0.25), (7 * y[::-1], 1.0, 2.0)]
    cold = [nf.solve(A, y, noise=noise, weights=w, penalty=nf.EdgePreserving(k, 3), **KEYWORDS) for y, w, k in changes]
    run.load(y.ravel(), 0.0, 1.0, [nf.EdgePreserving(0.5, 3)], "flat")
    run.minimise(dataclasses.replace(settings, max_iter=1), np.copy)

    made, zeros = [], CpuBackend.zeros
    monkeypatch.setattr(CpuBackend, "fft_product", None)
    monkeypatch.setattr(CpuBackend, "zeros", lambda self, size: made.append(size) or zeros(self, size))
    for (data, weights, weight), expected in zip(changes, cold, strict=True):
        run.load(data.ravel(), 0.0, weights, [nf.EdgePreserving(weight, 3)], "flat")
        assert relative_error(run.minimise(settings, np.copy).x, expected.x) < 1e-5
    assert len(made) <= 3 * len(changes)  # each result keeps `x`, `Ax` and the data
