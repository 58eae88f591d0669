"""Batches that resume, their tables, and files of settings."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import filelock
import numpy as np
import pytest
import tifffile
from astropy.table import Table

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PSF = nf.psf.gaussian(1.5)
COMMAND = "deconvolve raw --psf psf.npy -o out/"


def spots(seed):
    """So many more than five, on a sky of 40 photons above an offset of 100."""
    scene = np.zeros((64, 64))
    scene[12::20, 12::20].flat[: 5 + seed % 4] = 2e4
    return (100 + problems.poisson_noise(nf.Convolution(PSF, scene.shape) @ scene + 40, seed=seed)).astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    Path("raw").mkdir()
    for k in range(3):
        tifffile.imwrite(f"raw/{k}.tif", spots(k))


@pytest.fixture
def run(capsys):
    """Return the names of the images that were restored."""

    def batch(more="", status=0, command=COMMAND):
        before = written()
        found = main([*command.split(), *more.split()])
        batch.said = "".join(capsys.readouterr())
        assert found == status, batch.said
        return sorted(name for name, state in written().items() if before.get(name) != state)

    return batch


def written():
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path("out").glob("[!.]*.tif")}


def summary():
    with open("out/summary.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def record(path):
    with tifffile.TiffFile(path) as file:
        return file.shaped_metadata[0]["nnlsfast"]


@pytest.mark.slow
def test_fifty_files_with_a_bad_one_and_a_kill(run):
    for k in range(50):
        tifffile.imwrite(f"raw/{k}.tif", spots(k))
    os.truncate("raw/3.tif", 999)
    inputs = {path: path.read_bytes() for path in Path("raw").iterdir()}
    command = [sys.executable, "-m", "nnlsfast", *COMMAND.split(), "--catalog", "out/spots.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        told = next(line for line in process.stdout if line.startswith(str(Path("out/25.tif"))))
        time.sleep(0.02)
        process.kill()
    assert told and 24 <= len(finished := written()) < 49 and "3.tif" not in finished
    assert {path: path.read_bytes() for path in inputs} == inputs
    tifffile.imwrite("raw/3.tif", spots(3))
    done = run("--catalog out/spots.csv")
    assert "3.tif" in done and not {f"{k}.tif" for k in range(25) if k != 3} & set(done)
    assert all(path.read_bytes() == content for path, content in inputs.items() if path.name != "3.tif")
    for k in range(50):
        assert tifffile.imread(f"out/{k}.tif").sum() == pytest.approx(spots(k).sum(), rel=0.01)
    assert [int(row["sources"]) for row in summary()] == [5 + k % 4 for k in range(50)]
    assert len(Table.read("out/spots.csv")) == sum(5 + k % 4 for k in range(50))
    assert [path.name for path in Path("out").glob(".*")] == [".nnlsfast"]


@pytest.mark.slow
def test_only_what_is_missing_or_has_changed_is_done_again(run):
    everything = ["0.tif", "1.tif", "2.tif"]
    assert run() == everything
    rows = summary()
    assert run() == run("--overwrite --workers 1") == [] and summary() == rows
    Path("out/1.tif").unlink()
    assert run() == ["1.tif"]
    tifffile.imwrite("raw/2.tif", spots(7))
    os.utime("raw/0.tif")  # with the same content
    tifffile.imwrite("raw/3.tif", spots(3))
    assert run() == ["2.tif", "3.tif"]
    everything.append("3.tif")
    assert run("--smoothing 2") == everything and run("--smoothing 2") == []
    np.save("psf.npy", nf.psf.gaussian(1.45))
    assert run("--smoothing 2") == everything
    shutil.move("out", "moved"), shutil.copytree("moved", "out"), shutil.move("psf.npy", "renamed.npy")
    assert run("--smoothing 2", command=COMMAND.replace("psf.npy", "renamed.npy")) == []


@pytest.mark.slow
def test_a_report_of_an_earlier_result_does_not_pass_for_the_new_ones(run):
    for k in (1, 2):
        Path(f"raw/{k}.tif").unlink()
    assert run("--report") == run("--smoothing 2") == run("--smoothing 2 --report") == ["0.tif"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1.tif", "summary.csv", "settings.toml"])
def test_a_file_that_the_user_has_changed_is_not_replaced(name, run):
    run()
    Path("out", name).write_text("mine")
    assert run("--smoothing 2", status=1) == [] and "--overwrite" in run.said
    assert Path("out", name).read_text() == "mine"
    assert run("--overwrite") == ["1.tif"] * (name == "1.tif")


def test_a_failure_does_not_make_a_users_file_the_batchs(run):
    Path("out").mkdir()
    Path("out/1.tif").write_text("mine")
    os.truncate("raw/1.tif", 999)
    run("--overwrite", status=1)
    tifffile.imwrite("raw/1.tif", spots(1))
    assert run(status=1) == [] and Path("out/1.tif").read_text() == "mine"


def test_a_run_that_died_while_it_wrote_leaves_nothing_behind(run):
    run()
    Path("out/.0123abcd-1.tif").write_text("half")
    Path("out/1.tif").write_text("from the run that died")
    with open("out/.nnlsfast/ledger.jsonl", "a") as ledger:
        ledger.write(json.dumps({"output 1.tif": "begun"}) + '\n{"image 1.tif": {"ask')
    assert run() == ["1.tif"] and not Path("out/.0123abcd-1.tif").exists()


def test_two_runs_cannot_share_a_folder(run):
    run()
    with filelock.FileLock("out/.nnlsfast/lock"):
        assert run("--smoothing 2", status=1) == [] and "another run" in run.said


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits"])
def test_one_catalogue_and_a_row_for_each_file(ending, run):
    os.truncate("raw/1.tif", 999)
    tifffile.imwrite("raw/empty é.tif", (100 + problems.poisson_noise(np.full((64, 64), 40.0))).astype("u2"))
    run(f"--catalog spots.{ending} --voxel-size 100 100", status=1)
    table = Table.read(f"spots.{ending}")
    assert table.colnames[0] == "file" and list(table["file"]) == ["raw/0.tif"] * 5 + ["raw/2.tif"] * 7
    np.testing.assert_allclose(table["x_um"], table["x"] / 10)
    np.testing.assert_allclose(table["flux"], 2e4, rtol=0.05)
    first, bad, _, empty = rows = summary()
    assert [row["status"] for row in rows] == ["ok", "failed", "ok", "ok"] and "cannot read" in bad["message"]
    assert (first["sources"], empty["sources"], empty["file"]) == ("5", "0", "raw/empty é.tif")
    found = [float(first[name]) for name in ("noise", "psf_fwhm_x", "chi2")]
    assert found == pytest.approx([40**0.5, 3.6, 1], rel=0.15) and float(first["seconds"]) > 0
    tifffile.imwrite("raw/1.tif", spots(1))
    assert run(f"--catalog spots.{ending} --voxel-size 100 100") == ["1.tif"]
    assert len(Table.read(f"spots.{ending}")) == 18


def test_a_name_stays_text_and_a_warning_names_its_file(run):
    shutil.copy("raw/0.tif", "=1+1.tif")
    tifffile.imwrite("full.tif", np.minimum(spots(0), 400))
    run(command="deconvolve =1+1.tif full.tif --psf psf.npy -o out/ --catalog spots.csv")
    assert summary()[0]["file"] == Table.read("spots.csv")["file"][0] == os.path.join(".", "=1+1.tif")
    assert summary()[1]["status"] == "doubtful" and "saturated" in summary()[1]["message"]
    assert "warning: full.tif: " in run.said


@pytest.mark.slow
def test_tiles_resume_too(run):
    assert len(run("--tile 40 --catalog spots.csv")) == 3 and run("--tile 40 --catalog spots.csv") == []
    assert len(Table.read("spots.csv")) == sum(int(row["sources"]) for row in summary()) == 18
    assert "overlapping tiles of 40 x 40" in record("out/0.tif")["description"]


@pytest.mark.slow
def test_crops_of_a_real_stack_share_their_offset_and_their_floor(shared, run):
    stack = tifffile.imread(shared / "data" / "microscopy" / "dapi_001.tif")
    for k, top in enumerate((0, 60, 130)):
        tifffile.imwrite(f"raw/{k}.tif", stack[:, top : top + 64, 18:82])
    np.save("psf.npy", nf.psf.widefield(1.45, 461, (300, 130, 130), index=1.512))
    run("--iterations 3")
    estimates = [record(f"out/{k}.tif")["estimates"] for k in range(3)]
    for name in ("offset", "electrons_per_count", "sky"):
        assert len({one[name] for one in estimates}) == 1
    assert 0 < estimates[0]["offset"] <= estimates[0]["sky"] < stack.min()


@pytest.mark.slow
def test_each_camera_of_a_folder_gets_its_own_offset(run):
    for k in range(6):
        light = problems.observe(900 * problems.cells((140, 140), seed=k) + 5 + 30 * (k // 2), PSF)[0]
        gain, offset = (1, 100) if k % 2 else (3, 400)
        tifffile.imwrite(f"raw/{k}.tif", (gain * problems.poisson_noise(light, seed=k) + offset).astype("u2"))
    run()
    offsets = [float(row["offset"]) for row in summary()]
    assert len(set(offsets[::2])) == len(set(offsets[1::2])) == 1
    assert offsets[:2] == pytest.approx([400, 100], rel=0.05)


def test_settings_stand_for_flags_which_the_command_line_overrides(run):
    text = "psf = 'psf.npy'\noutput = 'out/'\nsmoothing = 3\nresolution = [2, 3]\nkeep_psf = true\nrecenter = false\n"
    Path("mine.toml").write_text(text + "voxel-size = ['0.1um', 100]", "utf-8-sig")
    run("--smoothing 2", command="deconvolve --settings mine.toml raw")
    assert run("--smoothing 2 --resolution 2,3 --keep-psf --voxel-size 100 100") == []
    saved = tomllib.loads(Path("out/settings.toml").read_text())
    assert saved["psf"] == [os.path.abspath("psf.npy")] and (saved["smoothing"], saved["keep-psf"]) == (2, True)
    assert run(command="deconvolve raw --settings out/settings.toml -o out/") == []
    run(command="deconvolve raw --settings out/settings.toml -o again/")
    np.testing.assert_array_equal(tifffile.imread("again/1.tif"), tifffile.imread("out/1.tif"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--method isra --option exponent=2 --option relaxed=true --iterations 2 --penalty none",
        "--aperture 1.2 --wavelength 0.5um --voxel-size 9nm 100 --sample-index 1.33 --depth 500 --iterations 1",
        "--psf psf.npy psf.npy --grid 1,2 --positions 10,50 --background raw/0.tif[0] --iterations 1 --keep-damaged",
    ],
)
def test_saved_settings_mean_what_the_flags_did(flags, run):
    assert len(run(flags, command="deconvolve raw/1.tif raw/2.tif -o out/" + " --psf psf.npy" * ("isra" in flags))) == 2
    shutil.copy("out/settings.toml", "copy.toml")
    assert run(command="deconvolve raw/1.tif raw/2.tif --settings copy.toml -o out/") == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"smothing = 2", "smothing, which is not a flag"),
        (b"[deconvolve]\nsmoothing = 2", "deconvolve, which is not a flag"),
        (b"smoothing = 1,5", "line 1"),
        (b'psf = "C:\\Users\\psf.tif"', "single quotes"),
        (b"keep-psf = 'false'", "true or false"),
        (b"smoothing = false", "a number"),
        (b"max-iter = 2\nmax_iter = 3", "twice"),
        ("smoothing = 2".encode("utf-16"), "not in UTF-8"),
    ],
)
def test_bad_settings_get_one_line(content, cause, run):
    Path("bad.toml").write_bytes(content)
    run("--settings bad.toml", status=2)
    assert cause in run.said and len(run.said.splitlines()) == 1
