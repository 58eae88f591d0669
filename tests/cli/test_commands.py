"""The commands, with their flags, messages and exit statuses."""

import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

import nnlsfast as nf
from nnlsfast._backend.cpu import fftw
from nnlsfast._cli import job, main
from nnlsfast._util import windows
from nnlsfast.io import _raw

PSF = nf.psf.moffat(3.0, 15)
IMAGE = nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((130, 150)) + 20, PSF)[0]).astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    np.save("in.npy", IMAGE)


@pytest.mark.slow
def test_demo_draws_a_picture():
    done = subprocess.run([sys.executable, "-m", "nnlsfast", "demo"], capture_output=True, text=True, check=True)
    assert "The error fell" in done.stdout
    assert "[####" in done.stderr
    assert imagecodecs.imread("demo.png").std() > 20


def test_info_lists_versions_and_devices(capsys):
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert f"numpy: {np.__version__}" in printed
    assert "cuda: " in printed


@pytest.mark.slow
def test_says_what_it_decided_and_draws_a_report(capsys):
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.tif", "--report"]) == 0
    assert (
        f"poisson noise, {nf.deconvolve(IMAGE, PSF).nit} iterations of penalised likelihood" in capsys.readouterr().out
    )
    assert imagecodecs.imread("out.tif.report.png").std() > 20


def test_knobs_model_and_residual():
    flags = ["--smoothing", "2", "--resolution", "2,3", "--model", "model.fits", "--residual", "rest.npy", "-q"]
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", *flags]) == 0
    expected = nf.deconvolve(IMAGE, PSF, smoothing=2, resolution=(2, 3))
    np.testing.assert_array_equal(np.load("out.npy"), expected.x)
    np.testing.assert_array_equal(fits.getdata("model.fits"), expected.model)
    np.testing.assert_array_equal(np.load("rest.npy"), expected.residual)


def test_an_output_that_holds_an_input_is_refused(capsys):
    zarr.open_group("project.zarr").create_array("raw.zarr", data=IMAGE)
    assert main(["deconvolve", "project.zarr/raw.zarr", "psf.npy", "-o", "project.zarr", "--overwrite"]) == 1
    assert "inputs are never replaced" in capsys.readouterr().err
    np.testing.assert_array_equal(zarr.open("project.zarr/raw.zarr")[:], IMAGE)


def test_many_files_share_their_plans(monkeypatch):
    for k in range(3):
        np.save(f"{k}.npy", np.roll(IMAGE, 9 * k))
    nf.deconvolve(IMAGE, PSF)
    monkeypatch.setattr(fftw, "FftwPlan", lambda *_: pytest.fail("planned again"))
    assert main(["deconvolve", "0.npy", "1.npy", "2.npy", "psf.npy", "-o", "done", "-q"]) == 0
    alone = nf.deconvolve(np.roll(IMAGE, 18), PSF).x  # with a gain of its own, where the batch has the camera's
    assert np.linalg.norm(np.load("done/2.npy") - alone) < 0.01 * np.linalg.norm(alone)


def test_off_centre_psf_warns_unless_recentred(capsys):
    np.save("psf.npy", np.pad(PSF, [(4, 0), (0, 0)]))
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "a.npy", "-q"]) == 0
    assert "--recenter" in capsys.readouterr().err
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "b.npy", "-q", "--recenter"]) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("in.npy psf.npy -o old.npy", "pass --overwrite"),
        ("in.npy psf.npy -o in.npy --overwrite", "inputs are never replaced"),
        ("in.npy psf.npy -o . --overwrite", "inputs are never replaced"),
        ("in.npy psf.npy -o notes.zarr --overwrite", "not a Zarr store"),
        ("in.npy psf.npy -o nowhere/out.npy", "folder does not exist"),
        ("in.npy psf.npy -o out.doc", "no known extension"),
        ("in.npy psf.npy psf.npy -o out.npy", "pass a folder"),
        ("gone.npy psf.npy -o out.npy", "gone.npy does not exist"),
        ("in.npy psf.npy -o out.npy --method spg", "did you mean"),
        ("in.npy psf.npy -o out.npy --option tau", "as in exponent=2"),
        ("in.npy psf.npy -o out.npy --penalty l1", "as in l1:0.01"),
        ("in.npy psf.npy -o out.npy --axes ZYX", "does not suit"),
        ("in.npy psf.npy -o out.npy --mask psf.npy", "has shape (15, 15)"),
        ("in.npy psf.npy -o out.npy --memory lots", "not a size"),
        ("in.npy psf.npy -o out.npy --memory 1kB", "raise memory"),
        ("in.npy psf.npy -o notes.npy --tile 64", "holds other files"),
        ("in.npy psf.npy -o out.npy --tile 8x8", "not a shape"),
        ("in.npy psf.npy -o out.png --report out.png", "also an image"),
        ("in.npy psf.npy -o out.npy --residual in.npy --overwrite", "inputs are never replaced"),
        ("in.npy psf.npy -o out.npy --model out.npy", "also an image"),
        ("in.npy psf.npy -o out.npy --model m.npy --tile 50", "without tiles"),
        ("in.npy psf.npy -o out.npy --resolution fine", "not a width"),
        ("in.npy psf.npy -o out.npy --smoothing 2 --method rl", "only to the default method"),
        ("old.npy psf.npy -o out.npy", "--axes YXC"),
        ("old.npy psf.npy -o out.png --axes ZYX", "PNG cannot hold"),
    ],
)
def test_failure_is_one_line_and_changes_no_file(capsys, command, cause):
    np.save("old.npy", np.ones((9, 9, 3)))
    Path("notes.zarr").mkdir()
    Path("notes.npy.partial/mine").mkdir(parents=True)
    before = {path: path.is_file() and path.read_bytes() for path in Path().iterdir()}
    assert main(["deconvolve", *command.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert before == {path: path.is_file() and path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("flag", ["--mask", "--weights", "--background"])
def test_no_other_input_is_replaced(flag, capsys):
    np.save("other.npy", np.ones(IMAGE.shape))
    assert main(["deconvolve", "in.npy", "psf.npy", flag, "other.npy", "-o", "other.npy", "--overwrite"]) == 1
    assert "inputs are never replaced" in capsys.readouterr().err


def test_misuse_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["deconvolve", "in.npy"])
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("gaussian --sigma 1 2 2", lambda: nf.psf.gaussian((1, 2, 2))),
        ("moffat --fwhm 3 --beta 4 --shape 21", lambda: nf.psf.moffat(3, 21, beta=4)),
        ("airy --radius 3 --shape 9 11", lambda: nf.psf.airy(3, (9, 11))),
        ("motion --length 9 --angle 30", lambda: nf.psf.motion(9, angle=30)),
        (
            "widefield --aperture 1.4 --wavelength 500 --voxel-size 300 100 100",
            lambda: nf.psf.widefield(1.4, 500, (300, 100, 100)),
        ),
        (
            "confocal --aperture 1.4 --wavelength 500 --voxel-size 300 100 100",
            lambda: nf.psf.confocal(1.4, 500, (300, 100, 100)),
        ),
        ("measure stars.npy --shape 13", lambda: nf.psf.measure(np.load("stars.npy"), 13)),
    ],
)
def test_psf_command_writes_what_the_module_makes(command, expected):
    np.save("stars.npy", nf.problems.observe(nf.problems.stars((150, 150), count=20), PSF)[0])
    assert main(["psf", *command.split(), "-o", "made.tif"]) == 0
    np.testing.assert_allclose(tifffile.imread("made.tif"), expected(), rtol=1e-6, atol=1e-30)


def test_job_too_large_is_refused_with_a_flag_that_works(monkeypatch, capsys):
    np.save("in.npy", np.tile(IMAGE, (4, 4)))
    monkeypatch.setattr(job, "usable_memory", lambda: 2**23)
    command = ["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", "-q"]
    assert main(command) == 1
    advice = capsys.readouterr().err.split("pass ")[1].split()[:2]
    assert main(command + advice) == 0
    assert np.load("out.npy").mean() == pytest.approx(IMAGE.mean(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "target"),
    [("in.fits", "out.fits"), ("rice.fits", "out.npy"), ("in.tif", "out.zarr"), ("zip.tif", "out.ome.tif")],
)
def test_files_stream_through_tiles(monkeypatch, capsys, source, target):
    monkeypatch.setattr(_raw, "_MAX_BYTES", 2**10)
    monkeypatch.setattr(windows, "_MAX_MAPPED", 2**10)
    image = np.stack([IMAGE, IMAGE[::-1]])
    fits.writeto("in.fits", image)
    fits.CompImageHDU(image).writeto("rice.fits")
    tifffile.imwrite("in.tif", image)
    tifffile.imwrite("zip.tif", image, compression="zlib", tile=(32, 32))
    before = set(Path().iterdir())
    assert main(["deconvolve", source, "psf.npy", "-o", target, "--tile", "50,40"]) == 0
    read = {".fits": fits.getdata, ".npy": np.load, ".tif": tifffile.imread, ".zarr": lambda p: zarr.open(p)["0"][:]}
    np.testing.assert_array_equal(read[Path(target).suffix](target), nf.deconvolve_tiled(image, PSF, tile=(50, 40)))
    assert set(Path().iterdir()) == before | {Path(target)}
    assert "restore [####" in capsys.readouterr().err


@pytest.mark.slow
def test_colours_stream_back_to_the_last_axis():
    image = np.dstack([IMAGE, IMAGE[::-1], IMAGE // 2])
    tifffile.imwrite("rgb.tif", image)
    assert main(["deconvolve", "rgb.tif", "psf.npy", "-o", "out.tif", "--tile", "64", "-q"]) == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), nf.deconvolve_tiled(image, PSF, tile=64, channel_axis=2))


def test_leftover_of_another_run_is_kept_unless_overwrite_is_given(capsys):
    nf.deconvolve_tiled(IMAGE + 1, PSF, out="out.npy.partial/0", tile=64)
    command = ["deconvolve", "in.npy", "psf.npy", "-o", "out.npy", "--tile", "64", "-q"]
    assert main(command) == 1
    assert "another input" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    np.testing.assert_array_equal(np.load("out.npy"), nf.deconvolve_tiled(IMAGE, PSF, tile=64))
