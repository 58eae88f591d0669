"""What a newcomer waits for: which object code is loaded, and when Numba is needed."""

import gc
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import nnlsfast as nf
from nnlsfast import _precompile
from nnlsfast._backend import vectors
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._runtime import cache, compiler, processors
from nnlsfast._runtime.calls import Compiled

on_x86 = pytest.mark.skipif(not processors.is_x86(), reason="wheels hold code for x86-64 alone")
V4, V3 = processors.LEVELS
PRELUDE = """
import logging, sys, numpy as np, nnlsfast as nf
logging.basicConfig(stream=sys.stdout, format="%(message)s")
A = np.random.default_rng(0).random((20, 5))
"""
MAIN_CALLS = """
nf.nnls(A, A[:, 0]), nf.nnls_batch(A, np.ones((999, 20)), sum_to_one=True), nf.nnls_batch(A, A.T, ridge=nf.GCV())
import scipy.signal
sky, cells = nf.problems.nebula() + 9 * nf.problems.stars(), nf.problems.cells((20, 50, 50))
for scene, psf in [(sky, nf.psf.moffat(3)), (cells, nf.psf.gaussian([1.2] * 3))]:
    nf.deconvolve(nf.problems.poisson_noise(scipy.signal.convolve(1e3 * scene + 9, psf, "valid")).astype("u2"), psf)
print("numba" in sys.modules)
"""


def test_the_wait_is_announced_before_it_starts(python, tmp_path):
    script = PRELUDE + "sys.modules['numba'] = None; nf.nnls_batch(A, np.ones((9999, 20)))"
    done = python(script, check=False, NNLSFAST_CACHE_DIR=str(tmp_path))
    assert "is compiling" in done.stdout and "numba" in done.stderr


@pytest.mark.slow
def test_after_compile_the_main_calls_need_no_numba(python):
    command = "from nnlsfast._cli import main; raise SystemExit(main(['compile', '--dtype', 'float32']))"
    python(command)
    assert "already compiled" in python(command).stdout
    assert python(PRELUDE + MAIN_CALLS).stdout == "False\n"


@pytest.mark.parametrize(
    "operands",
    [
        (np.ones(3, "i2"), 1.0),
        (np.ones(3, "f8"), 1.0),
        (np.ones((3, 1), "f4"), 1.0),
        (np.ones(6, "f4")[::2], 1.0),
        (np.ones(3, ">f4"), 1.0),
        (np.ones(3, "f4"), np.ones(3, "f4")),
        (np.ones(3, "f4"),),
        (np.ones(3, "f4"), 1.0, 1.0),
        ((1.0, 1.0), 1.0),
    ],
)
def test_a_call_with_the_wrong_types_or_layout_is_an_error(operands):
    with pytest.raises(TypeError, match="bug in nnlsfast"):
        CpuBackend(np.float32).run(vectors.assign, out := np.zeros(3, "f4"), *operands)
    assert not out.any()


def test_more_axes_and_other_numbers_are_allowed_but_a_test_that_needs_them_fails():
    with pytest.raises(AssertionError, match="with @takes"):
        CpuBackend(np.float32).run(vectors.assign, np.zeros(3, "f4"), 1, 1)
    with pytest.raises(AssertionError, match="with @takes"):
        nf.denoise(np.ones((3, 3, 3, 3)))


def test_every_kernel_for_the_cpu_declares_its_types():
    kinds = type(vectors.assign), Compiled
    found = [one for one in gc.get_objects() if issubclass(type(one), kinds)]
    sources = {one: getattr(one, "body", None) or one.function for one in found}
    ours = {one for one, source in sources.items() if (source.__module__ or "").startswith("nnlsfast.")}
    on_cpu = {one for one in ours if "cuda" not in sources[one].__module__ and "." not in sources[one].__qualname__}
    listed = {kernel for part in _precompile.PARTS for kernel in _precompile.kernels(part)}
    assert [sources[one].__qualname__ for one in on_cpu - listed if "_then_" not in sources[one].__qualname__] == []


def test_arrays_in_any_layout_need_no_other_kernel(rng):
    psf = nf.psf.gaussian([1.2, 1.5, 1.1], [9, 11, 13])
    scene = 1e5 * (rng.random((28, 60, 70)) < 2e-4) + 50
    image = nf.problems.poisson_noise(scipy.signal.convolve(scene, psf, "valid"))
    arrays = {"image": image, "psf": psf, "weights": 1 / image, "background": 0 * image + 9, "mask": image < 30}
    expected = nf.deconvolve(**arrays)
    assert len(expected.sources) > 5
    for layout in (np.asfortranarray, lambda one: np.repeat(one, 2, -1).astype(one.dtype.newbyteorder())[..., ::2]):
        found = nf.deconvolve(**{name: layout(one) for name, one in arrays.items()})
        np.testing.assert_allclose(found.x, expected.x, atol=1e-6 * expected.x.max())


@on_x86
@pytest.mark.parametrize(
    ("lacking", "expected"), [("none", b"x86-64-v4"), ("avx512dq", b"x86-64-v3"), ("fma", None), ("movbe", None)]
)
def test_code_for_instructions_that_the_processor_lacks_is_never_loaded(lacking, expected, tmp_path, monkeypatch):
    variant, features = _precompile.variants()[0], (f"{'+-'[one == lacking]}{one}" for one in processors.LEVELS[V4])
    for level in (V4, V3):
        cache.save(tmp_path / variant.entry(level), level.name.encode())
    monkeypatch.setattr(cache, "SHIPPED", tmp_path)
    monkeypatch.setenv("NNLSFAST_CACHE_DIR", str(tmp_path))
    cache.write(variant.entry(processors.host()), b"for another processor")
    monkeypatch.setattr(processors, "host", lambda: processors.Processor("other", ",".join(features)))
    assert variant.saved() == expected


def sum_of_squares(values):
    total = 0.0
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


@on_x86
def test_a_level_uses_only_its_own_instructions():
    module = compiler.translate(sum_of_squares, ("float64[1]",), False, "probe")
    v4, v3 = (level.machine().emit_assembly(compiler.optimised(module, level, False)) for level in (V4, V3))
    assert "zmm" in v4 and "ymm" in v3 and "zmm" not in v3


PACKAGE = """
import sys; sys.path.insert(0, sys.argv[1])
import numpy as np
from nnlsfast._backend import vectors
from nnlsfast._backend.cpu.backend import CpuBackend
print(*CpuBackend(float).run(vectors.dot, np.ones(3), 2.0, 1.0), "numba" in sys.modules)
"""


@pytest.mark.slow
@pytest.mark.skipif(not processors.supported_levels(), reason="wheels hold no code for this processor")
def test_a_package_loads_its_own_code_but_not_for_other_source(python, tmp_path):
    package, user = tmp_path / "nnlsfast", {"NNLSFAST_CACHE_DIR": str(tmp_path / "cache")}
    shutil.copytree(Path(nf.__file__).parent, package, ignore=shutil.ignore_patterns("_compiled", "__pycache__"))
    (package / "_compiled").mkdir()
    wanted = [one for one in _precompile.variants() if ".dot." in one.function.__qualname__ or not one.signature]
    with _precompile._processes(1, str(tmp_path)) as pool:
        _precompile._fill(package / "_compiled", wanted, [V3], pool)
    assert python(PACKAGE, tmp_path, **user).stdout == "6.0 False\n" and not (tmp_path / "cache").exists()

    inlined = package / "_backend/kernel.py"  # which the kernel only calls
    inlined.write_text(inlined.read_text().replace("lambda operand, i: operand\n", "lambda operand, i: 3 * operand\n"))
    assert python(PACKAGE, tmp_path, **user).stdout == "54.0 True\n"
    assert python(PACKAGE, tmp_path, **user).stdout == "54.0 False\n"


def checksum(number, flag, nested, cube):
    (small, (ratio, pairs)), total = nested, 0.0
    for axis in range(3):
        total = 10 * total + cube.shape[axis]
    return total + number + flag + small[2] * ratio + pairs[1, 0].imag + cube[1, 2, 3]


def test_arguments_reach_compiled_code_as_numpy_holds_them(tmp_path, monkeypatch):
    monkeypatch.setenv("NNLSFAST_CACHE_DIR", str(tmp_path))
    cube = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", np.int16, (2, 3, 4))
    cube[...] = np.arange(24).reshape(2, 3, 4)
    small, pairs, run = np.arange(3, dtype=np.uint8), np.full((2, 1), 7j, np.complex64), Compiled(checksum).run
    for number, flag, ratio in [(-(2**40), True, 0.25), (np.int32(5), np.False_, np.array(0.5))]:
        arguments = number, flag, (small, (ratio, pairs)), cube
        assert run(*arguments) == checksum(*arguments)
    for odd in (cube[:, :, ::2], cube.astype(">i2"), None, "text", (1,) * 999):
        with pytest.raises(TypeError, match="contiguous arrays"):
            run(1, True, (small, (0.5, pairs)), odd)
