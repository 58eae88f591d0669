"""The machine's limits, and what happens when another library's private parts change."""

import asyncio
import importlib.metadata
import os
import re
import runpy
import sys
from pathlib import Path

import numba
import psutil
import pytest
import zarr

from nnlsfast import _precompile
from nnlsfast._backend.cpu import fftw
from nnlsfast._cli import main
from nnlsfast._runtime import cache, machine, processors
from nnlsfast._runtime.compiler import pipeline
from nnlsfast._tiled.store import _zarrs_loop

JOB = """
import numpy as np, scipy.ndimage, nnlsfast as nf
rng = np.random.default_rng(0)
psf, x = rng.random((3, 4, 3)), rng.random((6, 9, 10))
A = nf.Convolution(psf, x.shape, boundary="reflect", engine="fft")
assert np.allclose(A @ x, scipy.ndimage.convolve(x, psf))
assert np.isclose(np.vdot(A @ x, x**2), np.vdot(x, A.T @ x**2))
"""


@pytest.mark.slow
def test_a_changed_pyfftw_costs_only_time_and_says_so(python):
    breakage = "import numba, importlib.resources as r, pathlib; r.files = pathlib.Path"
    assert "transforms are slower" in python(breakage + JOB).stderr


@pytest.mark.parametrize("name", pipeline.PRIVATE)
def test_a_numba_that_lacks_a_private_part_is_refused_by_name(name, monkeypatch):
    module, owner, _ = name.split(".")
    monkeypatch.setattr(getattr(numba.core, module), owner, object)
    with pytest.raises(ImportError, match=f"lacks numba.core.{module}.{owner}.*install nnlsfast again"):
        runpy.run_path(pipeline.__file__)


@pytest.mark.parametrize(
    ("name", "digits"), [("numba", 2), ("pyfftw", 2), ("numba-cuda", 2), ("numpy", 1), ("zarr", 1)]
)
def test_a_library_whose_private_parts_are_used_is_bounded_at_the_release_tested(name, digits):
    pytest.importorskip(name.replace("-", "_"))
    *kept, last = map(int, importlib.metadata.version(name).split(".")[:digits])
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8")
    bounds = re.findall(rf'"{name}(?:\[\w+\])?>=[\d.]+(?:,<([\d.]+))?', project)
    assert set(bounds) == {".".join(map(str, [*kept, last + 1]))}


def test_pyfftws_plans_can_be_run_from_compiled_code():
    assert fftw.has_handles()


def test_zarr_still_serves_every_store_on_one_loop():
    class Noting(zarr.storage.MemoryStore):
        async def get(self, *arguments, **keywords):
            loops.add(asyncio.get_running_loop())
            return await super().get(*arguments, **keywords)

    loops = set()
    zarr.create_array(Noting(), shape=(1,), dtype=float)[:]
    assert loops == {_zarrs_loop(os.getpid())}


LIMITS = {
    "version 2": (
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": "5000",
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "50000 100000",
            "slurm/job/cpu.max": "max 100000",
        },
    ),
    "version 1": (
        "4:memory:/job\n3:cpu,cpuacct:/job",
        {
            "memory/job/memory.limit_in_bytes": "5000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "100",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100",
        },
    ),
}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_quotas", machine._quotas.__wrapped__)
    return tmp_path


@pytest.mark.parametrize("version", LIMITS)
def test_limits_of_the_process_own_cgroup_and_its_parents(version, cgroups):
    membership, files = LIMITS[version]
    for name, text in {"membership": membership, **files}.items():
        (cgroups / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroups / name).write_text(text + "\n")
    assert (machine.usable_memory(), machine.available_threads()) == (5000, 1)


def test_a_system_with_no_cgroups_or_rlimit_has_its_whole_memory(cgroups, monkeypatch):
    monkeypatch.delattr(psutil.Process, "rlimit", raising=False)
    assert machine.usable_memory() == psutil.virtual_memory().total


@pytest.mark.slow
def test_python_reads_no_freed_memory_while_it_exits(python):
    """With these settings glibc overwrites whatever is freed, so such a read crashes every time."""
    script = "import nnlsfast as nf; nf.nnls([[1.0]], [1.0]); nf.deconvolve(nf.problems.spacecraft(), nf.psf.airy(3))"
    tunables = "glibc.malloc.tcache_count=0:glibc.malloc.perturb=255"
    assert python(script, check=False, PYTHONMALLOC="malloc", GLIBC_TUNABLES=tunables).returncode == 0


@pytest.mark.parametrize(
    ("platform", "triples", "is_same"),
    [
        ("linux", ("x86_64-unknown-linux-gnu", "x86_64-conda-linux-gnu"), True),
        ("darwin", ("x86_64-apple-darwin23.1.0", "x86_64-apple-darwin24.0.0"), True),
        ("linux", ("x86_64-unknown-linux-gnu", "x86_64-alpine-linux-musl"), False),
        ("linux", ("x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"), False),
    ],
)
def test_code_is_found_whoever_built_llvm(platform, triples, is_same, monkeypatch):
    systems = set()
    for triple in triples:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            patch.setattr(processors.binding, "get_process_triple", lambda triple=triple: triple)
            systems.add(processors.system.__wrapped__())
    assert (len(systems) == 1) == is_same


@pytest.mark.slow
def test_compile_times_the_plans_of_a_wheel_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_precompile, "variants", lambda *_: [])
    monkeypatch.setattr(_precompile, "_LONGEST_TRANSFORM", 40)
    monkeypatch.setenv("NNLSFAST_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "SHIPPED", tmp_path)
    assert main(["compile"]) == 0 and not cache.read(fftw.wisdom_entry())
    cache.save(tmp_path / fftw.SHIPPED_WISDOM, b"another processor's")
    assert main(["compile"]) == 0 and "measuring FFT plans" in capsys.readouterr().out
    assert cache.read(fftw.wisdom_entry()).count(b"(fftwf_") > 100
