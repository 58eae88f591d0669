"""One run at a time writes a store, and Ctrl-C ends its tiles."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import dask
import numpy as np
import pytest
import zarr

import nnlsfast as nf
from nnlsfast._cli import main
from nnlsfast._tiled import worker

PSF = nf.psf.gaussian(1.5)
IMAGE = nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((90, 90)) + 20, PSF)[0])


@pytest.fixture
def paused(monkeypatch):
    """Each tile tells that it has begun, and waits to be let go."""
    begun, may_go, follow = threading.Event(), threading.Event(), worker.follow

    def waiting(*arguments):
        begun.set()
        assert may_go.wait(60)
        return follow(*arguments)

    monkeypatch.setattr(worker, "follow", waiting)
    yield begun, may_go
    may_go.set()


@pytest.mark.parametrize("spelled", [str, lambda path: zarr.open_array(path, mode="r+"), zarr.storage.LocalStore])
def test_a_second_run_is_refused_while_the_first_writes(tmp_path, paused, spelled):
    out = tmp_path / "run.zarr"
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(nf.deconvolve_tiled, IMAGE, PSF, tile=40, out=out)
        assert paused[0].wait(60)
        with pytest.raises(ValueError, match="another run is writing"):
            nf.deconvolve_tiled(IMAGE, PSF, tile=40, out=spelled(out))
        paused[1].set()
    np.testing.assert_array_equal(nf.deconvolve_tiled(IMAGE, PSF, tile=40, out=spelled(out)), first.result())
    assert list(tmp_path.iterdir()) == [out]


def test_a_second_command_cannot_overwrite_a_running_one(tmp_path, paused, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IMAGE), np.save("psf.npy", PSF)
    command = ["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", "--tile", "40", "--overwrite"]
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(main, command)
        assert paused[0].wait(60)
        status = main([*command, "--smoothing", "2"])
        paused[1].set()
    assert (status, first.result()) == (1, 0) and "another run is writing" in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("out.npy"), nf.deconvolve_tiled(IMAGE, PSF, tile=40))


@pytest.mark.parametrize("is_lazy", [True, False])
def test_an_interrupt_ends_the_tiles_that_have_begun(tmp_path, monkeypatch, is_lazy):
    """One tile raises what Ctrl-C would, while another is in its fit."""
    follow, tiles, outcome = worker.follow, iter(range(99)), []
    has_returned, has_ended = threading.Event(), threading.Event()

    def watched(*arguments):
        if next(tiles):
            raise KeyboardInterrupt
        assert has_returned.wait(60)
        try:
            return follow(*arguments)
        except CancelledError:
            outcome.append("cancelled")
        finally:
            has_ended.set()

    monkeypatch.setattr(worker, "follow", watched)
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=2):
        nf.deconvolve_tiled(IMAGE, PSF, tile=40, workers=2, out=None if is_lazy else tmp_path / "a").mean().compute()
    has_returned.set()
    assert has_ended.wait(60) and outcome == ["cancelled"]
