"""The CPU backend: its kernels, sums, threads and caches."""

import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import nnlsfast as nf
from nnlsfast import _precompile
from nnlsfast._backend import vectors
from nnlsfast._backend.cpu.backend import CpuBackend, launcher
from nnlsfast._backend.cpu.separable import along_axes, filtered
from nnlsfast._backend.kernel import kernel
from nnlsfast._backend.logarithm import log_remainder
from nnlsfast._deconvolve.default import evidence
from nnlsfast._runtime import cache, compiler, processors
from nnlsfast._solve import iterate
from nnlsfast._solve.methods import directions, multiplicative
from nnlsfast._terms import poisson


def restore(seed, workers=2):
    rng = np.random.default_rng(seed)
    A = nf.Convolution(rng.random((15, 15)), (200, 190), boundary="free", engine="fft")
    y = rng.poisson(20, A.y_shape).astype(np.float32)
    return nf.solve(A, y, noise="poisson", stop=None, max_iter=25, workers=workers).x


def run_python(code, folder):
    environment = {**os.environ, "NNLSFAST_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_result_does_not_depend_on_the_number_of_threads():
    for workers in (2, 3, 7):
        np.testing.assert_array_equal(restore(0, workers), restore(0, 1))


@pytest.mark.slow
def test_eight_threads_at_once_give_the_serial_results():
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(list(pool.map(restore, range(16))), [restore(k) for k in range(16)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()}))
def test_children_solve_after_the_parent_has(start):
    expected = [restore(k) for k in range(4)]
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as pool:
        np.testing.assert_array_equal(list(pool.map(restore, range(4), timeout=300)), expected)


def test_subnormal_mode_is_restored():
    restore(0)
    assert np.float32(1e-38) / np.float32(100) > 0


def test_float32_sums_stay_accurate_over_millions_of_terms():
    values = np.full(5_000_003, 0.1, np.float32)
    (total,) = CpuBackend(np.float32).run(vectors.dot, values, 1.0, 1.0)
    assert total == pytest.approx(values.sum(dtype=float), rel=3e-6)


@kernel()
def _log_remainder(i, out, u, ratio):
    out[i] = log_remainder(u[i], ratio[i])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logarithm_is_accurate_near_one_and_far_from_it(dtype):
    small = np.geomspace(1e-9, 1e-4, 200) * np.resize([1, -1], 200)
    wide = np.geomspace(1e-15, 1e15, 3000).astype(dtype).astype(np.longdouble)
    u, ratio = np.r_[small, wide - 1].astype(dtype), np.r_[1 + small, wide].astype(dtype)
    expected = np.r_[sum((-u[:200].astype(float)) ** k / k for k in range(2, 8)), wide - 1 - np.log(wide)]
    out = np.empty_like(u)
    CpuBackend(dtype).run(_log_remainder, out, u, ratio)
    np.testing.assert_allclose(out, expected, rtol=30 * np.finfo(dtype).eps)


SMALL_JOB = """
import sys, numpy as np, nnlsfast as nf, pyfftw
plans, plan = [], pyfftw.FFTW
def counting(*arguments, **keywords):
    plans.append(arguments[4])
    return plan(*arguments, **keywords)
pyfftw.FFTW = counting
blurred = nf.Convolution(np.ones((3, 3)), (256, 256), engine="fft") @ np.ones((256, 256))
assert np.allclose(blurred, 9)
print("numba" in sys.modules, any("FFTW_MEASURE" in flags and "FFTW_WISDOM_ONLY" not in flags for flags in plans))
"""


@pytest.mark.slow
def test_kernels_and_wisdom_are_cached_and_a_bad_cache_costs_only_time(tmp_path):
    assert run_python(SMALL_JOB, tmp_path).split() == ["True", "True"]
    assert run_python(SMALL_JOB, tmp_path).split() == ["False", "False"]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-7])
    assert run_python(SMALL_JOB, tmp_path).split() == ["True", "True"]
    assert run_python(SMALL_JOB, entry / "under a file").split() == ["True", "True"]


PLANS = """
import hashlib, numpy as np
from nnlsfast._backend.cpu import fftw
for length in (216, 240, 360, 480):
    for plan in fftw.line_plans(8, length, length, np.dtype("c8"), True):
        print(hashlib.sha256(plan._fftw(np.random.default_rng(0).random((8, length))).tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_processes_that_plan_at_once_round_alike(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(run_python, [PLANS] * 3, [tmp_path] * 3))) == 1


@pytest.mark.slow
def test_saved_plans_need_no_lock(tmp_path):
    first = run_python(PLANS, tmp_path)
    assert run_python("from nnlsfast._runtime import cache; del cache.locked" + PLANS, tmp_path) == first


def test_a_lock_that_is_never_released_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("NNLSFAST_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 0.05)
    with cache.locked("entry"), cache.locked("entry"):
        cache.write("entry", b"kept")
    assert cache.read("entry") == b"kept"


@pytest.mark.slow
@pytest.mark.parametrize(
    "body",
    [iterate._take_step, directions._to_projection, poisson._remainder, multiplicative._multiply, evidence._measure],
    ids=lambda one: one.body.__name__,
)
def test_float32_kernels_are_vectorised_in_float32_for_each_level(body):
    function = launcher(body, np.float32).function
    variant = next(one for one in _precompile.variants(precisions=["float32"]) if one.function is function)
    module = compiler.translate(function, variant.signature, True, "probe")
    for level in processors.LEVELS if processors.is_x86() else [processors.host()]:
        code = str(compiler.optimised(module, level, as_written=False))
        assert re.search(r"load <\d+ x float>", code)
        assert not re.search(r"f(mul|div) [a-z ]*(<\d+ x )?double", code)


@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
@pytest.mark.parametrize("lengths", [(2, 3, 5), (9, 70, 81), (0, 1, 1)])
def test_matrices_along_each_axis_are_the_dense_ones(lengths, dtype, rng):
    values = (100 * rng.random((6, 9, 70))).astype(dtype)[::-1]
    matrices = [rng.random(shape) * (rng.random(shape) < 0.3) for shape in zip(lengths, values.shape, strict=True)]
    found = along_axes(list(map(scipy.sparse.csr_array, matrices)), values)
    wanted = np.einsum("az,by,cx,zyx->abc", *matrices, values, optimize=True)
    np.testing.assert_allclose(found, wanted, rtol=100 * np.finfo(np.result_type(dtype, "f4")).eps)


@pytest.mark.parametrize(("spacing", "stride"), [(1, 1), (2, 3), (30, 1)])
def test_a_filter_takes_the_places_where_its_taps_fit(spacing, stride, rng):
    values, taps = rng.random((2, 20, 90)), np.array([0, 2.0, -1, 0.5])
    values[:, 0] = np.nan  # which only the tap of 0 reaches
    wanted = values
    for axis in (1, 2):
        places = np.arange(0, values.shape[axis] - 3 * spacing, stride)
        wanted = sum(taps[k] * wanted.take(places + k * spacing, axis) for k in (1, 2, 3))
    np.testing.assert_allclose(filtered(values, taps, (-2, -1), spacing, stride), wanted, atol=1e-14, equal_nan=False)
