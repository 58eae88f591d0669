"""No command and no call loses a file, whichever of its outputs is aimed at it."""

import gzip
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.optimize
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

import nnlsfast as nf
from nnlsfast._cli import main, parser

PSF = nf.psf.gaussian(1.2, 9)
IMAGE = nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((56, 56)) + 20, PSF)[0]).astype("u2")

# Each command that reads and writes, with a place for its image, and the ending that each output flag takes.
COMMANDS = {
    "deconvolve": "deconvolve {} --psf psf.npy",
    "deconvolve --tile": "deconvolve {} --psf psf.npy --tile 32",
    "deconvolve-views": "deconvolve-views {} raw.npy --psf psf.npy",
    "estimate": "estimate {} --psf psf.npy",
    "psf measure": "psf measure {} --shape 9",
}
IMAGES = dict.fromkeys(("--output", "--model", "--residual", "--background-out", "--extended"), ".fits")
ENDINGS = {**IMAGES, "--catalog": ".fits", "--report": ".png"}


def actions_of(name):
    command = parser()
    for word in name.split(" --")[0].split():
        command = next(one for one in command._actions if isinstance(one.choices, dict)).choices[word]
    return command._actions


OUTPUTS = [
    (name, flag)
    for name in COMMANDS
    for action in actions_of(name)
    for flag in action.option_strings
    if flag in ENDINGS and (flag in ("--output", "--catalog") or "--tile" not in name)
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    np.save("raw.npy", IMAGE)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(line, cause, capsys):
    before = contents()
    assert main([*line.split(), "--overwrite", "-q"]) == 1
    assert cause in capsys.readouterr().err and contents() == before


def test_these_are_all_the_flags_that_name_a_file():
    inputs = {"--mask", "--weights", "--rms", "--plan", "--labels", "--settings"}
    flags = {
        one.option_strings[-1]
        for name in COMMANDS
        for one in actions_of(name)
        if one.metavar in ("FILE", "OUT") and one.option_strings
    }
    assert flags == set(ENDINGS) | inputs


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("aim", ["itself", "a link", "a plane", "a new plane", "within a store"])
@pytest.mark.parametrize(("name", "flag"), OUTPUTS)
def test_no_output_reaches_an_input(name, flag, aim, capsys):
    ending = ".json" if name == "estimate" else ENDINGS[flag]
    Path("planes").mkdir()
    nf.io.write(raw := "raw.png" if ending == ".png" else "raw.fits", IMAGE)
    for k in range(3):
        nf.io.write(f"planes/{k}{Path(raw).suffix}", IMAGE)
    zarr.create_array("p.zarr", data=IMAGE)
    Path(f"link{ending}").symlink_to("planes/0" + Path(raw).suffix if aim == "a plane" else raw)
    image, target = {
        "itself": (raw, raw if ending != ".json" else f"link{ending}"),
        "a link": (raw, f"link{ending}"),
        "a plane": ("planes", f"link{ending}"),
        "a new plane": ("planes", f"planes/new{ending}"),
        "within a store": ("p.zarr", f"p.zarr/new{ending}"),
    }[aim]
    other = "" if flag == "--output" else "-o out.npy"
    assert_refused(f"{COMMANDS[name].format(image)} {other} {flag}={target}", "an input", capsys)


@pytest.mark.parametrize("name", ["deconvolve", "deconvolve --tile", "deconvolve-views", "psf measure"])
def test_no_output_holds_an_input(name, capsys):
    zarr.create_group("p.zarr").create_array("raw", data=IMAGE)
    assert_refused(f"{COMMANDS[name].format('p.zarr/raw')} -o p.zarr", "contains an input", capsys)


def test_no_output_holds_another(capsys):
    zarr.create_group("old.zarr")
    assert_refused("deconvolve raw.npy psf.npy -o old.zarr/n.npy --model old.zarr", "another output", capsys)
    assert_refused("deconvolve raw.npy psf.npy -o a.npy --model ./a.npy", "a name of its own", capsys)


def test_a_batch_may_go_into_a_folder_below_its_own(capsys):
    Path("d").mkdir()
    nf.io.write("d/a.tif", IMAGE)
    assert_refused("deconvolve d psf.npy -o d/", "an input", capsys)
    for _ in range(2):
        assert main(["deconvolve", "d", "psf.npy", "-o", "d/sharp/", "--overwrite", "-q"]) == 0
    assert [path.name for path in Path("d/sharp").glob("*.tif")] == ["a.tif"]


@pytest.mark.parametrize("names", [["1", "2"], ["0/0", "1/0"], ["zarr.txt"]])
def test_a_tiled_run_deletes_no_folder_that_it_did_not_make(names, capsys):
    for name in names:
        (path := Path("t.tif.partial", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    assert_refused("deconvolve raw.npy psf.npy -o t.tif --tile 32", "holds other files", capsys)


@pytest.mark.slow
def test_report_takes_no_image_but_replaces_a_report(capsys):
    for name in ("a.png", "b.png"):
        imagecodecs.imwrite(name, IMAGE)
    assert_refused("deconvolve --report a.png b.png psf.npy -o out/", "after the images", capsys)
    assert_refused("deconvolve b.png --report a.png --psf psf.npy -o out/", "--report=a.png", capsys)
    assert main(["deconvolve", "a.png", "b.png", "psf.npy", "-o", "out/", "-q", "--report"]) == 0
    for flag in (["--report", "r.png"], ["--report", "r.png"], ["--report=a.png"]):
        assert main(["deconvolve", "b.png", "psf.npy", "-o", "x.npy", "-q", "--overwrite", *flag]) == 0


@pytest.mark.parametrize("sign", ["°".encode(), "°".encode("latin-1")])
def test_a_fits_card_with_a_byte_outside_ascii_is_kept(sign):
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "CRVAL2": 2.2})
    header.comments["CRVAL1"], header["OBJECT"] = "RA [@@]", "at 2@@"
    fits.writeto("in.fits", IMAGE, header)
    Path("in.fits").write_bytes(
        (text := Path("in.fits").read_bytes())[:2880].replace(b"@@", sign.ljust(2)) + text[2880:]
    )
    assert main(["deconvolve", "in.fits", "psf.npy", "-o", "out.fits", "-q"]) == 0
    assert WCS(written := fits.getheader("out.fits")).wcs.crval.tolist() == [150.1, 2.2]
    assert written["OBJECT"].startswith("at 2")


def test_a_gzipped_fits_that_claims_too_much_is_refused_at_once():
    header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": 10**6, "NAXIS2": 10**6})
    Path("big.fits.gz").write_bytes(gzip.compress(header.tostring().encode() + bytes(4 * 10**6)))
    with pytest.raises(ValueError, match="claims more than it holds"):
        nf.io.read("big.fits.gz")


def test_imagejs_texts_stay_text_in_ome():
    metadata = {"axes": "ZCYX", "Info": "a\x00b\x1b <µ>", "Labels": ["DAPI\x07", "GFP\nz=1"] * 3}
    tifffile.imwrite("in.tif", np.broadcast_to(IMAGE, (3, 2, *IMAGE.shape)), imagej=True, metadata=metadata)
    nf.io.write("out.ome.tif", nf.io.read("in.tif"))
    header = nf.io.read("out.ome.tif").header
    assert [one["Name"] for one in header["channels"]] == ["DAPI\ufffd", "GFP"]
    assert header["notes"].startswith("a\ufffdb\ufffd <µ>")


def test_out_is_no_second_map_of_an_input(rng):
    A, B = rng.random((4, 4)), rng.random((2, 9, 4))
    np.save("b.npy", B)
    sides, out = np.load("b.npy", mmap_mode="r"), np.load("b.npy", mmap_mode="r+")
    with pytest.raises(ValueError, match="shares memory"):
        nf.nnls_batch(A, sides[0], out=out[0])
    nf.nnls_batch(A, sides[0], out=out[1])
    np.testing.assert_array_equal(np.load("b.npy")[0], B[0])
    np.testing.assert_allclose(np.load("b.npy")[1], [scipy.optimize.nnls(A, b)[0] for b in B[0]], atol=1e-12)
    assert not np.ma.is_masked(nf.nnls_batch(A, B[0], out=np.ma.masked_all((9, 4)))[0])


@pytest.mark.parametrize("solve", [nf.nnls, nf.nnls_batch])
def test_arguments_that_are_easily_misread(solve, rng):
    A, b = rng.random((8, 2)), rng.random(8)
    for bounds in ([(0, 1), (0, 1)], [(0, None), (-1, 2)]):
        with pytest.raises(ValueError, match=r"scipy\.optimize\.Bounds"):
            solve(A, b, bounds=bounds)
    for bounds in (([0, 0], [1, 1]), scipy.optimize.Bounds([0, 0.1], [1, 2])):
        expected = scipy.optimize.lsq_linear(A, b, bounds, "bvls").x
        assert solve(A, b, bounds=bounds)[0] == pytest.approx(expected)
    for ridge in ("gcv", nf.GCV):
        with pytest.raises(TypeError, match=r"GCV\(\)"):
            solve(A, b, ridge=ridge)
    for scale in (1e-7, 1e-8):
        x = solve(A * scale, b * scale, l1=1, sum_to_one=True)[0]
        assert x == pytest.approx(solve(A, b, sum_to_one=True)[0], abs=1e-12)
