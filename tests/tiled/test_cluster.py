"""Tiled runs on two worker processes, on loopback."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import nnlsfast as nf
from nnlsfast._cli import main
from nnlsfast._tiled.runner import Runner

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills process groups")

PSF = nf.psf.moffat(3.0, 15)
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
RUN = {"tile": 48, "method": "sgp", "stop": None, "max_iter": 100}
TILES = 100


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "in.npy"
    np.save(
        path, nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((490, 490)), PSF)[0]).astype("u2")
    )
    return path


@pytest.fixture(scope="module")
def undisturbed(source):
    return nf.deconvolve_tiled(np.load(source), PSF, **RUN).compute()


@pytest.fixture(scope="module")
def client():
    with LocalCluster(**CLUSTER) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def markers(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("nnlsfast/done/*") if path.suffix != ".partial"}


def wait_for_some_tiles(out, is_running):
    deadline = time.monotonic() + 300
    while len(list(out.glob("nnlsfast/done/*"))) < 10:
        assert is_running()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_killed_worker_changes_nothing(client, source, undisturbed, tmp_path):
    image, victim = np.load(source, mmap_mode="r"), min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(nf.deconvolve_tiled, image, PSF, out=tmp_path, scheduler=client, **RUN)
        wait_for_some_tiles(tmp_path, lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        np.testing.assert_array_equal(running.result(300), undisturbed)


@pytest.mark.slow
def test_killed_run_resumes(client, source, undisturbed, tmp_path):
    script = f"""
import distributed, numpy, nnlsfast as nf
with distributed.LocalCluster(**{CLUSTER}) as cluster:
    image = numpy.load({str(source)!r})
    nf.deconvolve_tiled(image, nf.psf.moffat(3.0, 15), out={str(tmp_path)!r}, scheduler=cluster, **{RUN})
"""
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True) as process:
        try:
            wait_for_some_tiles(tmp_path, lambda: process.poll() is None)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    finished, stored = markers(tmp_path), zarr.open(tmp_path)
    assert len(finished) < TILES
    assert not stored.attrs["nnlsfast"]["complete"]
    assert np.isnan(stored[:]).any()
    resumed = nf.deconvolve_tiled(np.load(source), PSF, out=tmp_path, scheduler=client.scheduler.address, **RUN)
    np.testing.assert_array_equal(resumed, undisturbed)
    assert finished.items() <= markers(tmp_path).items()


@pytest.mark.slow
def test_lazy_result_of_a_persisted_array_computes_on_the_cluster(client, source):
    image = np.load(source)[:150, :150]
    lazy = nf.deconvolve_tiled(client.persist(da.from_array(image, 64)), PSF, tile=60)
    np.testing.assert_array_equal(client.compute(lazy).result(), nf.deconvolve_tiled(image, PSF, tile=60))


def test_store_that_workers_cannot_share_is_noticed(client, source):
    with pytest.raises(OSError, match="workers wrote elsewhere"):
        nf.deconvolve_tiled(np.load(source)[:99], PSF, tile=200, out=zarr.storage.MemoryStore(), scheduler=client)


@pytest.mark.slow
def test_command_line_takes_an_address(client, source, tmp_path):
    np.save(tmp_path / "psf.npy", PSF)
    files = map(str, (source, tmp_path / "psf.npy", "-o", tmp_path / "out.npy"))
    assert main(["deconvolve", *files, "--scheduler", client.scheduler.address, "--tile", "200"]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), nf.deconvolve_tiled(np.load(source), PSF, tile=200))


@pytest.mark.slow
def test_tiles_suit_workers_that_start_only_after_the_call():
    with (
        LocalCluster(**CLUSTER | {"n_workers": 0}, memory_limit="6GiB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(maximum=1, interval="20ms")
        runner = Runner(client, None)
        (worker,) = client.scheduler_info()["workers"].values()
        assert (runner.threads, runner.memory) == (1, worker["memory_limit"] // 2)


@pytest.mark.slow
def test_a_store_is_listed_rather_than_asked_for_each_marker():
    class Counting(zarr.storage.MemoryStore):
        async def get(self, key, *arguments, **keywords):
            asked.append(key)
            return await super().get(key, *arguments, **keywords)

    asked = []
    nf.deconvolve_tiled(np.ones((96, 96)), PSF, out=Counting(), tile=24, method="sgp", stop=None, max_iter=1)
    assert asked and not [key for key in asked if "done/" in key]
