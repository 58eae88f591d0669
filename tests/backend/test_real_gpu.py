"""What only a real GPU can show: cuFFT, full grids, streams, other libraries' arrays and the device's memory."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import nnlsfast as nf
from nnlsfast._operators import banded
from nnlsfast._util import device_arrays

cupy = pytest.importorskip("cupy", reason="there is no CuPy, and so no GPU")
if not cupy.is_available():
    pytest.skip("there is no GPU", allow_module_level=True)

import cuda_probe  # noqa: E402

pytestmark = pytest.mark.slow

SMALL = dict(cuda_probe.cases())
PSF = nf.psf.moffat(4.0, 25)
RNG = np.random.default_rng(0)
A, B = RNG.random((40, 6)), RNG.normal(0.3, 1, (5000, 40))


def counts(shape, psf=PSF, seed=0):
    scene = 500 * nf.problems.texture(np.add(shape, psf.shape) - 1) + 20
    return nf.problems.poisson_noise(nf.problems.observe(scene, psf)[0], seed=seed).astype("f4")


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of images with 35 pixels
@pytest.mark.parametrize("name", SMALL)
def test_the_simulators_cases_give_the_cpus_iterates(name, monkeypatch):
    monkeypatch.setattr(banded, "fft_cost", lambda *_: 0.0)
    on_cpu, on_gpu = SMALL[name]("cpu"), SMALL[name]("cuda")
    assert np.abs(on_gpu - on_cpu).max() < 1000 * np.finfo(on_cpu.dtype).eps * on_cpu.max()


@pytest.mark.parametrize("engine", ["fft", "banded"])
@pytest.mark.parametrize("shape", [(300_001,), (1001, 703), (37, 101, 131)])
def test_a_product_that_fills_the_grid_is_scipys(shape, engine, rng):
    from nnlsfast._backend.devices import backend_for
    from nnlsfast._operators.blur import Blur

    x, psf = rng.random(shape), rng.random((5, 7, 3)[: len(shape)])
    backend = backend_for("cuda", np.float64, None)
    product = Blur(psf / psf.sum(), shape, boundary="zero", engine=engine).bind(backend)
    for multiply, reference in ((product.forward, scipy.signal.convolve), (product.adjoint, scipy.signal.correlate)):
        multiply(backend.operand(x), out := backend.operand(np.full(shape, np.nan)))
        np.testing.assert_allclose(backend.download(out), reference(x, psf / psf.sum(), "same").ravel(), atol=1e-12)


@pytest.mark.parametrize("shape", [(1100, 900), (3, 300, 300)])
def test_the_default_call_gives_the_cpus_result_and_repeats_exactly(shape):
    image = counts(shape[-2:]) if len(shape) == 2 else np.array([counts(shape[1:], seed=k) for k in range(shape[0])])
    first, *others = (nf.deconvolve(image, PSF, device="cuda").x for _ in range(4))
    assert distance(first, nf.deconvolve(image, PSF).x) < 1e-3
    assert all(np.array_equal(first, other) for other in others)


def test_threads_may_share_the_gpu():
    images = [counts((200 + 30 * k, 300), seed=k) for k in range(6)]

    def restored(image):
        return nf.deconvolve(image, PSF, device="cuda").x

    alone = list(map(restored, images))
    with ThreadPoolExecutor(6) as pool:
        assert all(map(np.array_equal, pool.map(restored, 3 * images), 3 * alone))


def test_a_result_gives_its_residual_and_pickles():
    result = nf.deconvolve(image := counts((200, 300)), PSF, device="cuda")
    wanted = nf.deconvolve(image, PSF).residual
    assert distance(result.residual, wanted) < 1e-2
    assert distance(pickle.loads(pickle.dumps(result)).residual, wanted) < 1e-2


def test_tiles_give_the_cpus_result():
    pytest.importorskip("dask")
    image = counts((900, 1000))
    on_cpu, on_gpu = (nf.deconvolve_tiled(image, PSF, tile=400, device=d).compute() for d in ("cpu", "cuda"))
    assert distance(on_gpu, on_cpu) < 1e-3


def test_a_batch_of_more_problems_than_threads_is_scipys(rng):
    sides = rng.normal(0.3, 1, (150_000, 40))
    X, norms = nf.nnls_batch(A, sides, device="cuda")
    for k in range(0, len(sides), 499):
        x, norm = scipy.optimize.nnls(A, sides[k])
        np.testing.assert_allclose([*X[k], norms[k]], [*x, norm], atol=1e-10)


def _torch(array):
    return pytest.importorskip("torch").as_tensor(array, device="cuda")


def _jax(array):
    return pytest.importorskip("jax").numpy.asarray(array)


class _OnlyDlpack:
    def __init__(self, array):
        there = cupy.asarray(array)
        self.__dlpack__, self.__dlpack_device__ = there.__dlpack__, there.__dlpack_device__


FOREIGN = {
    "cupy": cupy.asarray,
    "numba": device_arrays.to_device,
    "torch": _torch,
    "jax": _jax,
    "dlpack": _OnlyDlpack,
    "fortran": lambda array: cupy.asfortranarray(cupy.asarray(array)),
    "strided": lambda array: cupy.asarray(np.repeat(array, 2, axis=1))[:, ::2],
    "reversed": lambda array: cupy.asarray(array[::-1].copy())[::-1],
    "torch, transposed": lambda array: _torch(array.T.copy()).T,
    "torch, with a gradient": lambda array: _torch(array).requires_grad_().detach(),
}
CALLS = {
    "deconvolve": lambda data, device: nf.deconvolve(data, PSF, device=device).x,
    "denoise": lambda data, device: nf.denoise(data, stop=None, max_iter=4, device=device).x,
    "solve": lambda data, device: nf.solve(nf.Convolution(PSF, (90, 40)), data, stop=None, max_iter=4, device=device).x,
    "nnls_batch": lambda data, device: nf.nnls_batch(A, data, device=device)[0],
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", FOREIGN)
def test_another_librarys_array_goes_in_and_a_device_array_comes_back(kind, call):
    data = counts((90, 40))
    wanted = CALLS[call](data, "cpu")
    found = CALLS[call](there := FOREIGN[kind](data), "cuda")
    assert distance(cupy.asarray(found).get(), wanted) < 1e-3 and device_arrays.holds(found)
    np.testing.assert_array_equal(device_arrays.to_host(there), data)
    np.testing.assert_array_equal(CALLS[call](there, "cpu"), wanted)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "i8", "f2", "f8"])
def test_a_device_array_may_have_any_real_type(dtype, call):
    data = (counts((90, 40)) // 3).astype(dtype)
    assert distance(cupy.asarray(CALLS[call](cupy.asarray(data), "cuda")).get(), CALLS[call](data, "cpu")) < 1e-3


@pytest.mark.parametrize("library", ["cupy", "torch"])
def test_an_array_that_another_stream_is_still_writing_is_awaited(library):
    wanted = nf.nnls_batch(A, B, device="cuda")[0]
    if library == "cupy":
        stream, put, zeros = cupy.cuda.Stream(non_blocking=True), cupy.asarray, cupy.zeros_like
    else:
        torch = pytest.importorskip("torch")
        stream, put, zeros = torch.cuda.stream(torch.cuda.Stream()), _torch, torch.zeros_like
    sides, long_job = put(B), put(np.ones(2**27))
    for _ in range(2):  # the first pass loads the library's kernels, which waits for the whole device
        late = zeros(sides)
        cupy.cuda.runtime.deviceSynchronize()
        with stream:
            for _ in range(300):
                long_job *= 1.0
            late += sides
            X = nf.nnls_batch(A, late, device="cuda")[0]
        np.testing.assert_array_equal(X.copy_to_host(), wanted)


def test_problems_that_fail_on_the_gpu_get_nan():
    sides = B.copy()
    sides[7, 3] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 5000"):
        X = nf.nnls_batch(A, cupy.asarray(sides), device="cuda")[0].copy_to_host()
    assert np.flatnonzero(np.isnan(X).any(axis=1)).tolist() == [7]


def test_calls_leave_no_memory_behind(python):
    script = """
import cupy, numpy as np, nnlsfast as nf
from numba import cuda
image = nf.problems.poisson_noise(500 * nf.problems.texture((1500, 1500)) + 20)
for _ in range(2):
    for k in range(10):
        nf.deconvolve(image[k:], nf.psf.moffat(4.0, 25), device="cuda")
    print(cupy.get_default_memory_pool().used_bytes())
"""
    first, second = map(int, python(script).stdout.split())
    assert second <= first


def test_too_little_memory_is_named_and_the_gpu_stays_usable():
    with pytest.raises(MemoryError, match="too little free memory"):
        device_arrays.empty(2**40)
    assert nf.solve([[2.0]], [1.0], device="cuda").x == pytest.approx(0.5)
