"""No GPU is needed: results come from Numba's simulator, and real kernels are compiled but not run."""

import functools
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nnlsfast as nf
from nnlsfast._util import device_arrays

pytest.importorskip("numba_cuda", reason="numba-cuda is not available on this platform")

PROBE = Path(__file__).parents[1] / "support" / "cuda_probe.py"
STAND_IN = PROBE.with_name("stand_in_driver.py")
SUMMING = {"add", "cvt", "ld", "mov", "selp", "setp", "st"}  # all that an accumulator of sums or maxima needs
READING = {"cvt", "ld", "mov", "setp"}  # of the gate, and of a step that the device has decided
ON_THE_HOST = ["nnlsfast._deconvolve.estimate.bad_pixels:_excess", "nnlsfast._deconvolve.richardson_lucy:_ratio"]


@pytest.fixture
def simulated(python):
    return lambda *arguments: json.loads(python(PROBE, *arguments, NUMBA_ENABLE_CUDASIM="1").stdout)


@pytest.mark.slow
def test_every_kernel_gives_the_cpus_iterates_and_compiles_cleanly(simulated, python, tmp_path):
    roundings = simulated("simulate", tmp_path)
    assert {name: count for name, count in roundings.items() if not count < 1000} == {}
    for real in ("float32", "float64"):
        found = json.loads(python(PROBE, "compile", real, tmp_path, NUMBA_ENABLE_CUDASIM="0").stdout)
        assert found["never launched"] == ON_THE_HOST
        for name, kernel in found["kernels"].items():
            assert kernel["spills"] == 0, name
            if real == "float32":
                assert set(kernel["doubles"]) <= (SUMMING if kernel["reduces"] else READING), name
        assert (real == "float64") == any("fma" in kernel["doubles"] for kernel in found["kernels"].values())


@pytest.mark.slow
def test_only_scalars_cross_within_the_loop(simulated):
    for name, found in simulated("count").items():
        assert (found["uploads"], found["downloads"]) == (1, 1)
        assert 0 < found["each"]["launches"] <= (12 if name in ("gaussian", "poisson") else 24), name
        assert found["each"]["synchronisations"] <= (2 if name == "arc" else 1), name  # it guesses how many trials
        assert found["each"]["allocations"] == found["each"]["downloads"] == 0


@pytest.mark.slow
def test_linked_kernels_are_announced_and_kept_on_disk(simulated, python, tmp_path):
    simulated("record_an_iteration", tmp_path)
    variables = {"NUMBA_ENABLE_CUDASIM": "0", "NNLSFAST_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (python(PROBE, "link", tmp_path, **variables) for _ in range(2))
    count = json.loads(first.stdout)["compiled"]
    assert count > 10 and "is compiling" in first.stderr
    assert json.loads(second.stdout) == {"cached": count, "compiled": 0} and "is compiling" not in second.stderr


@pytest.mark.slow
def test_a_prepared_launch_hands_the_driver_what_numba_does(python):
    assert json.loads(python(STAND_IN, "parameters", NUMBA_ENABLE_CUDASIM="0").stdout) is True


@pytest.mark.slow
def test_an_iteration_of_the_default_marshals_nothing(python):
    script = f"""
import runpy
driver = runpy.run_path({str(STAND_IN)!r})
driver["install"]()
launch, calls = driver["launch"].launch, []
driver["launch"].launch = lambda *given: calls.append(launch(*given))
driver["host_time"]()
print(len(calls))
"""
    assert 0 < int(python(script, NUMBA_ENABLE_CUDASIM="0").stdout) < 50  # all before the first of 1000 iterations


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 10), (224, 30)])
def test_a_batch_fills_a_large_gpu(python, shape):
    found = json.loads(python(STAND_IN, "blocks", *shape, NUMBA_ENABLE_CUDASIM="0").stdout)
    assert found["blocks"] >= 4 * 132 and (found["matrices"], found["stride"]) == (1, 8)


@pytest.mark.slow
def test_info_calls_a_gpu_usable_only_once_it_has_worked(python):
    script = """
from nnlsfast._backend.cuda import fft
from nnlsfast._cli import main
main(["info"])
def missing(*_):
    raise OSError("libcufft.so.11 is missing")
fft._host_fft = missing
main(["info"])
"""
    good, bad = (line for line in python(script, NUMBA_ENABLE_CUDASIM="1").stdout.splitlines() if " cuda: " in line)
    assert ": usable" in good and ": unavailable" in bad and "libcufft" in bad


def test_a_foreign_array_is_checked_for_its_gpu_and_read_whatever_its_idle_strides(monkeypatch):
    driver = SimpleNamespace(get_current_device=lambda: SimpleNamespace(id=0), synchronize=lambda: None)
    driver.from_cuda_array_interface = lambda interface, **_: interface["strides"]
    monkeypatch.setattr(device_arrays, "driver", lambda: driver)
    monkeypatch.setattr(device_arrays, "_device_of", lambda address: address)

    def view(gpu, strides):
        interface = {"shape": (1, 4, 5), "typestr": "<f4", "data": (gpu, False), "strides": strides}
        return device_arrays._view(SimpleNamespace(__cuda_array_interface__=interface))

    assert view(0, (12, 20, 4)) is None and view(0, (160, 40, 8)) == (160, 40, 8)
    with pytest.raises(ValueError, match="on GPU 1"):
        view(1, None)


@pytest.mark.parametrize("named", [{"stream": 7}, {}], ids=["as CuPy", "as PyTorch"])
def test_a_foreign_array_is_awaited_and_leaves_its_stream_and_may_offer_only_dlpack(named, monkeypatch):
    awaited, driver = [], SimpleNamespace(get_current_device=lambda: SimpleNamespace(id=0))
    driver.from_cuda_array_interface = lambda interface, **_: interface
    driver.synchronize = lambda: awaited.append("device")
    interface = {"shape": (4,), "typestr": "<f4", "data": (0, False), **named}
    cupy = SimpleNamespace(from_dlpack=lambda _: SimpleNamespace(__cuda_array_interface__=interface))
    monkeypatch.setattr(device_arrays, "driver", lambda: driver)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    on_gpu, on_host = (SimpleNamespace(__dlpack_device__=lambda kind=kind: (kind, 0)) for kind in (2, 1))
    assert device_arrays.holds(on_gpu) and not device_arrays.holds(on_host) and not device_arrays.holds(np.ones(1))
    assert "stream" not in device_arrays._view(on_gpu) and awaited == ["device"]


def test_tiles_on_a_cluster_follow_the_workers_gpus_and_need_none_here(monkeypatch):
    import distributed

    monkeypatch.setattr(device_arrays, "free_memory", functools.partial(int, 2**24))
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None):
        assert nf.deconvolve_tiled(np.ones((900, 900), "f4"), np.ones((3, 3)), device="cuda").npartitions > 4


@pytest.mark.slow
def test_tiles_run_on_the_gpu_that_the_caller_chose(python):
    script = """
import contextlib, threading, numpy as np, nnlsfast as nf, numba.cuda
from nnlsfast._util import device_arrays
entered, device_arrays.current_gpu = set(), lambda: 1
class Chosen(contextlib.nullcontext):
    def __enter__(self):
        entered.add(threading.current_thread() is threading.main_thread())
numba.cuda.gpus = [None, Chosen()]
nf.deconvolve_tiled(np.zeros((9, 9), "f4"), np.ones((3, 3)), device="cuda", workers=2).compute()
print(entered)
"""
    assert python(script, NUMBA_ENABLE_CUDASIM="1").stdout == "{False}\n"


@pytest.mark.slow
def test_tiles_are_sized_by_the_memory_of_the_gpu(python):
    script = """
import numpy as np, nnlsfast as nf
from nnlsfast._util import device_arrays
device_arrays.free_memory = lambda: 2**24
print(*(nf.deconvolve_tiled(np.ones((900, 900), "f4"), np.ones((3, 3)), device=d).npartitions for d in ("cpu", "cuda")))
"""
    on_host, on_device = map(int, python(script, NUMBA_ENABLE_CUDASIM="1").stdout.split())
    assert on_host == 1 and on_device > 4


def test_a_numpy_that_stops_the_first_kernel_is_named(monkeypatch):
    monkeypatch.delattr(np, "row_stack", raising=False)
    monkeypatch.setattr(device_arrays.metadata, "version", lambda _: "0.30.4")
    assert "numpy<2.5" in device_arrays.installation_fault()


@pytest.mark.slow
def test_device_arrays_go_in_and_come_back(simulated):
    assert set(simulated("on_device").values()) == {True}


@pytest.mark.slow
def test_check_command_notices_a_wrong_kernel(python):
    script = """
import itertools
from nnlsfast._backend.cuda import fft as cuda_fft
from nnlsfast._cli import cuda_check, main
from nnlsfast._operators import banded
banded.fft_cost, cases, host_fft = lambda *_: 0.0, cuda_check._cases, cuda_fft._host_fft
cuda_check._cases = lambda size: itertools.islice(cases(size), 1)
assert main(["check-cuda", "--size", "4"]) == 0
cuda_fft._host_fft = lambda *buffers: (host_fft(*buffers)[0], lambda: None)
assert main(["check-cuda", "--size", "4"]) == 1
"""
    assert "disagrees with the CPU in method sgp" in python(script, NUMBA_ENABLE_CUDASIM="1").stderr


@pytest.mark.slow
def test_too_little_device_memory_is_named(python):
    script = """
import nnlsfast as nf, numba.cuda
def refuse(*_, **__):
    raise type("CudaAPIError", (Exception,), {"code": 2})("Call to cuMemAlloc results in CUDA_ERROR_OUT_OF_MEMORY")
numba.cuda.device_array = refuse
nf.solve([[1.0]], [1.0], device="cuda")
"""
    assert "MemoryError: device='cuda' has too little" in python(script, check=False, NUMBA_ENABLE_CUDASIM="1").stderr


@pytest.mark.parametrize("call", [nf.deconvolve, nf.solve, nf.nnls_batch, nf.deconvolve_tiled])
def test_without_a_gpu_there_is_an_error_and_no_fall_back(call):
    from numba import cuda

    if cuda.is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(RuntimeError, match="no NVIDIA GPU"):
        call(np.ones((3, 3)), np.ones(3), device="cuda")


def test_import_loads_nothing_of_cuda_or_the_extras(python):
    loaded = set(python("import sys, nnlsfast; print(*sys.modules)").stdout.split())
    assert not loaded & {"numba.cuda", "cupy", "dask", "zarr", "astropy", "tifffile", "matplotlib"}
