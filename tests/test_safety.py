"""What a long-lived, shared or interrupted process may rely on."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import xarray

import nnlsfast as nf
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._deconvolve import footprint

PSF = nf.psf.moffat(3.0, 11)
IMAGE = nf.problems.poisson_noise(100 * nf.problems.texture((40, 44))).astype(np.uint8)
MATRIX = np.random.default_rng(0).random((44, 6))

CALLS = {
    "deconvolve": lambda y: nf.deconvolve(y, PSF, dtype=float, max_iter=5).x,
    "tiled": lambda y: nf.deconvolve_tiled(y, PSF, dtype=float, max_iter=5, tile=30).compute(),
    "solve": lambda y: nf.solve(nf.Convolution(PSF, IMAGE.shape), y, dtype=float, max_iter=5).x,
    "denoise": lambda y: nf.denoise(y, dtype=float, max_iter=5).x,
    "convolve": lambda y: nf.Convolution(PSF, IMAGE.shape) @ y,
    "richardson_lucy": lambda y: nf.richardson_lucy(y, PSF, 3, clip=False),
    "nnls": lambda A: nf.nnls(A, MATRIX[:40, 0])[0],
    "nnls_batch": lambda B: nf.nnls_batch(MATRIX, B)[0],
}


def forms(folder):
    np.save(folder / "image.npy", IMAGE.astype(">f8"))
    frozen = IMAGE.astype(float)
    frozen.flags.writeable = False
    yield from (IMAGE.astype(dtype) for dtype in ("u1", ">i2", "u4", "i8", ">u8", ">f8", np.longdouble))
    yield from (np.asfortranarray(frozen), np.repeat(frozen, 2, 1)[:, ::2], frozen[::-1].copy()[::-1], frozen)
    yield np.frombuffer(b"\0" + frozen.tobytes(), float, offset=1).reshape(IMAGE.shape)  # unaligned
    yield from (
        np.load(folder / "image.npy", mmap_mode="r"),
        IMAGE.tolist(),
        xarray.DataArray(IMAGE),
        np.ma.array(IMAGE),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_any_ordinary_array_gives_the_clean_result_and_stays_as_it_was(name, tmp_path):
    clean = CALLS[name](IMAGE.astype(float))
    kept = clean.copy()
    for form in forms(tmp_path):
        np.testing.assert_allclose(CALLS[name](form), kept, rtol=1e-9, atol=1e-12)
        np.testing.assert_array_equal(form, IMAGE)
    for dtype in ("f2", ">f4"):  # some then work in float32
        np.testing.assert_allclose(CALLS[name](IMAGE.astype(dtype)), kept, rtol=1e-4)
    CALLS[name](2.0 * IMAGE[::-1])
    np.testing.assert_array_equal(clean, kept)


@pytest.mark.slow
def test_threads_share_every_entry_point_and_one_solver():
    A = nf.Convolution(PSF, IMAGE.shape, engine="fft")
    solver = nf.Solver(A, max_iter=20)
    jobs = [
        (call, np.roll(IMAGE, k))
        for k in range(4)
        for call in (*CALLS.values(), A.__matmul__, lambda y: solver.solve(y).x)
    ]
    with ThreadPoolExecutor(8) as pool:
        for found, (call, data) in zip(list(pool.map(lambda job: job[0](job[1]), jobs)), jobs, strict=True):
            np.testing.assert_array_equal(found, call(data))


def test_operators_solvers_and_results_pickle_after_use():
    A = nf.Convolution(PSF, IMAGE.shape, boundary="free")
    solver = nf.Solver(A, penalty=nf.EdgePreserving(0.1, 1), stop=[nf.GCV(), nf.RelativeChange(1e-3)], max_iter=9)
    result, stack = solver.solve(IMAGE), nf.deconvolve(np.stack([IMAGE, IMAGE]), PSF)
    blurred = A @ result.x
    A2, solver2, result2, stack2 = pickle.loads(pickle.dumps((A, solver, result, stack)))
    np.testing.assert_array_equal(A2 @ result2.x, blurred)
    np.testing.assert_array_equal(solver2.solve(IMAGE).x, result.x)
    assert (repr(stack2), len(stack2.plot().axes)) == (repr(stack), len(stack.plot().axes))


@pytest.mark.slow
def test_no_process_wide_setting_changes(python):
    script = """
import logging, os, signal, sys, warnings
import numba, numpy as np, pyfftw, scipy.fft, scipy.linalg, scipy.sparse, threadpoolctl
def state():
    threads = [(pool["filepath"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()]
    return (
        dict(os.environ), np.geterr(), threads, dict(vars(numba.config)), pyfftw.config.NUM_THREADS,
        list(warnings.filters), signal.getsignal(signal.SIGINT), list(logging.root.handlers), sys.getswitchinterval(),
        np.random.get_state()[1].tolist(), float(np.float32(1e-38) / np.float32(100)), scipy.fft.get_workers(),
    )
numba.njit(lambda: 0)()
before = state()
import nnlsfast as nf
nf.deconvolve(np.arange(9e4).reshape(300, 300) % 7, nf.psf.moffat(3), max_iter=3)
nf.nnls_batch(np.eye(3), np.ones((999, 3)))
for old, new in zip(before, state()):
    assert old == new, (old, new)
"""
    python(script)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.parametrize(
    ("limit", "workers"),
    [
        ("", 1),
        ("os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", None),
        ("threadpoolctl.threadpool_limits(1)", None),
    ],
)
def test_limits_on_threads_are_respected(python, limit, workers):
    script = f"""
import os, threading, numpy as np, pyfftw, scipy.linalg, scipy.ndimage, threadpoolctl, nnlsfast as nf
psf = nf.psf.moffat(3)
stars = np.random.default_rng(0).poisson(scipy.ndimage.convolve(1e5 * nf.problems.stars((300, 300)) + 50, psf))
seen = []
threading.settrace(lambda *_: seen.append(threading.current_thread()))  # idle helpers end, so a count would miss them
def started(workers):
    before = len(os.listdir("/proc/self/task"))
    assert nf.deconvolve(stars.clip(0, 1000), psf, max_iter=3, workers=workers).estimates["saturated"]
    nf.deconvolve_views([stars, stars], [psf, psf], method="sgp", max_iter=3, workers=workers)
    nf.nnls_batch(np.eye(3), np.ones((99999, 3)), workers=workers)
    return len(os.listdir("/proc/self/task")) - before or len(seen)
{limit}
print(started({workers}), started(3))
"""
    assert python(script).stdout.split() == ["0", "2"]


def test_threadpoolctl_limit_ends_with_its_block():
    before = CpuBackend(float).workers
    with threadpoolctl.threadpool_limits(1):
        assert CpuBackend(float).workers == 1
    assert CpuBackend(float).workers == before


ENDLESS = {
    "deconvolve": "nf.deconvolve(rng.random((600, 600)), nf.psf.moffat(3), stop=None, max_iter=n**2)",
    "tiled": "nf.deconvolve_tiled(rng.random((600, 600)), nf.psf.moffat(3), out=zarr.storage.MemoryStore(),"
    "tile=300, method='rl', stop=None, max_iter=n**2)",
    "nnls": "nf.nnls(rng.normal(size=(n, 2 * n)), rng.normal(size=n))",
    "nnls_batch": "nf.nnls_batch(rng.normal(size=(60, 90)), np.broadcast_to(rng.normal(size=60), (n * 200, 60)))",
}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_ends_a_call_that_would_take_minutes(name):
    script = f"""
import signal, numpy as np, zarr, nnlsfast as nf
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
for n in (3, 5000):
    print(n, flush=True)
    {ENDLESS[name]}
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        try:
            assert [job.stdout.readline() for _ in range(2)] == ["3\n", "5000\n"]
            time.sleep(2)
            job.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in job.communicate(timeout=20)[1]
        finally:
            job.kill()


@pytest.mark.slow
def test_processes_that_fill_one_cache_at_once_agree(python, tmp_path):
    script = """
import numpy as np, nnlsfast as nf
print((nf.Convolution(np.ones((3, 3)), (256, 270), engine="fft") @ np.ones((256, 270))).mean())
"""
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: python(script, NNLSFAST_CACHE_DIR=str(tmp_path)), range(4)))
    assert [float(done.stdout) for done in runs] == pytest.approx([9] * 4)


@pytest.mark.slow
def test_ten_thousand_calls_over_varied_shapes_keep_memory_bounded(rng):
    def churn(calls):
        for _ in range(calls):
            shape = tuple(rng.integers(1, 60, 2))
            nf.Convolution(PSF[4:7, 4:7], shape, boundary="zero", engine="fft") @ np.ones(shape)
        gc.collect()
        return sys.getallocatedblocks()

    warm = churn(2000)
    assert churn(8000) - warm < 2000


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((300, 40, 40), (13, 9, 9)), ((60, 60, 120), (5, 5, 5)), ((10, 50_000), (3, 21)), ((500_000,), (21,))],
)
@pytest.mark.parametrize("method", ["sgp", "auto"])
def test_a_separable_psf_stays_within_the_memory_that_tiles_plan_for(shape, taps, method, rng):
    psf = nf.psf.gaussian(np.divide(taps, 5), taps)
    stars = nf.Convolution(psf, shape) @ (1e5 * (rng.random(shape) < 1e-3))
    image, keywords = rng.poisson(100 + np.abs(stars)).astype(np.float32), {"method": method, "max_iter": 2}
    nf.deconvolve(image, psf, **keywords)
    arrays = footprint._ARRAYS + footprint._MORE_FOR_SOURCES * (method == "auto")
    tracemalloc.start()
    try:
        nf.deconvolve(image, psf, **keywords)
        assert tracemalloc.get_traced_memory()[1] < arrays * 4 * footprint.working_size(shape, taps)
    finally:
        tracemalloc.stop()


def test_a_finished_call_holds_no_buffer():
    image = np.tile(IMAGE, (10, 10))
    nf.deconvolve(image, PSF)
    gc.disable()  # a cycle would keep them until the collector happened to run
    tracemalloc.start()
    try:
        nf.deconvolve(image, PSF)
        assert tracemalloc.get_traced_memory()[0] < image.size
    finally:
        tracemalloc.stop()
        gc.enable()
