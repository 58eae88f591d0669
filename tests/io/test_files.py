"""The command line on files, checked through the libraries that users would open them with."""

import json
import re
import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy import wcs
from astropy.io import fits

import nnlsfast as nf
from nnlsfast._cli import main

PSF = nf.psf.gaussian(1.5)
PSF_3D = nf.psf.gaussian((1.0, 1.3, 1.3), (5, 7, 7))
AWKWARD_NAME = "größe 星 <a&amp;b> 'q' \"x\" " + "long" * 20


pytestmark = pytest.mark.filterwarnings("ignore:.*bad pixels")  # some files hold drawings


def counts(*shape):
    return nf.problems.poisson_noise(900 * nf.problems.texture(shape)).astype(np.uint16)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    np.save("psf3.npy", PSF_3D)

    def deconvolve(*arguments):
        assert main(["deconvolve", *map(str, arguments), "--quiet"]) == 0

    return deconvolve


def getdata(path, *extension):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fits.getdata(path, *extension)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "channel_axis"),
    [
        *[(name, None) for name in ("2ch_ij.tif", "4D-series.ome.tif", "coffee.tif", "minisblack-1c-16b.tiff")],
        *[(name, -1) for name in ("BigTIFF.tif", "rgb-3c-16b.tiff", "shapes_lzw.tif", "shapes_lzw_tiled.tif")],
        ("predictor-3-gray-f32.tif", None),
        ("shapes_lzw_planar.tif", 0),
    ],
)
def test_real_tiff_gives_the_result_of_its_array(run, shared, name, channel_axis):
    source = shared / "data/formats" / name
    run(source, "psf.npy", "-o", "out.tif", "--method", "sgp", "--as-stored")  # the shapes have an ICC profile
    with tifffile.TiffFile(source) as before, tifffile.TiffFile("out.tif") as after:
        expected = nf.deconvolve(before.asarray(), PSF, channel_axis=channel_axis, method="sgp").x
        np.testing.assert_array_equal(after.asarray(), expected)
        assert after.series[0].axes == before.series[0].axes
        assert (after.is_ome, after.is_imagej) == (before.is_ome, before.is_imagej)
        assert after.pages[0].photometric == before.pages[0].photometric


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "extension"),
    [
        *[(name, ()) for name in ("GRB120422A-120429.fits", "aia_171_level1.fits", "dss.14.29.56-62.41.05.fits.gz")],
        *[(name, ()) for name in ("m13_rice.fits", "scale.fits", "sip-wcs.fits")],
        ("o4sp040b0_raw.fits", (4,)),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.filterwarnings("ignore:the result does not fit", "ignore:psf is far too wide")  # it is not the files' own
def test_real_fits_gives_the_result_of_its_array_and_keeps_its_header(run, shared, name, extension):
    source = shared / "data/formats" / name
    run(source, "psf.npy", "-o", "out.fits", *(["--hdu", "sci,2"] if extension else []))
    data, before = fits.getdata(source, *extension, header=True)
    np.testing.assert_array_equal(fits.getdata("out.fits"), nf.deconvolve(data, PSF).x)
    with fits.open("out.fits") as hdus:
        hdus.verify("exception")
        after = hdus[0].header
    kept = set(before.copy(strip=True)) - {"BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "INHERIT", ""}
    assert kept <= set(after)
    pixels = [[3] * data.ndim, [11] * data.ndim]
    np.testing.assert_array_equal(*(wcs.WCS(header).all_pix2world(pixels, 0) for header in (before, after)))
    assert json.loads(after["NNLSFAST"])["image"] == str(source)


@pytest.mark.parametrize(
    ("name", "psf", "cause"),
    [
        ("formats/blank.fits", "psf.npy", "no usable pixel"),
        ("formats/o4sp040b0_raw.fits", "psf.npy", r"--hdu from 1 SCI \(44, 62\), 4 SCI"),
        ("astronomy/hst_hsc/Cut_HSC1.fits", "astronomy/hst_hsc/PSF_HSC.fits", "--axes ZYX or --axes CYX"),
        ("formats/2ch_ij.tif", "psf3.npy", "axes TCYX .* --axes"),
    ],
)
def test_ambiguous_real_file_names_the_cause(run, shared, capsys, name, psf, cause):
    psf = psf if psf.endswith("npy") else str(shared / "data" / psf)
    assert main(["deconvolve", str(shared / "data" / name), psf, "-o", "out.fits", "-q"]) == 1
    assert re.search(cause, capsys.readouterr().err)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:psf is centred")
def test_each_band_of_a_cube_takes_its_own_psf(run, shared):
    image, psfs = (shared / "data/astronomy/hst_hsc" / name for name in ("Cut_HSC1.fits", "PSF_HSC.fits"))
    run(image, psfs, "-o", "out.fits", "--axes", "CYX")
    expected = [nf.deconvolve(band, psf).x for band, psf in zip(getdata(image), getdata(psfs), strict=True)]
    np.testing.assert_array_equal(getdata("out.fits"), expected)


def test_hyperstack_keeps_axes_and_voxels_with_a_psf_for_each_channel(run):
    image = counts(2 * 8 * 2, 20, 24).reshape(2, 8, 2, 20, 24)
    psfs = np.stack([PSF_3D, nf.psf.gaussian(0.8, (5, 7, 7))], axis=1).astype(np.float32)
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "\\u00B5m", "finterval": 2.5, "Info": "Größe"}
    tifffile.imwrite("in.tif", image, imagej=True, resolution=(8, 5), metadata=metadata)
    tifffile.imwrite("psfs.tif", psfs, imagej=True, metadata={"axes": "ZCYX"})
    run("in.tif", "psfs.tif", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        found = out.imagej_metadata
        assert (out.series[0].axes, out.pages[0].resolution) == ("TZCYX", (8, 5))
        assert (found["spacing"], found["unit"], found["finterval"]) == (0.3, "micron", 2.5)
        assert found["Info"].startswith("Größe\nnnlsfast = ")
        for channel in range(2):
            expected = nf.deconvolve(image[:, :, channel], psfs[:, channel]).x
            np.testing.assert_array_equal(out.asarray()[:, :, channel], expected)


def test_voxels_and_channels_pass_from_ome_tiff_through_zarr_and_back(run):
    image = counts(6 * 2, 20, 24).reshape(6, 2, 20, 24)
    sizes = {"PhysicalSizeX": 0.13, "PhysicalSizeY": 0.14, "PhysicalSizeZ": 300.0, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite("in.ome.tif", image, metadata={"axes": "ZCYX", **sizes, "Channel": {"Name": ["α", "b&c"]}})
    run("in.ome.tif", "psf3.npy", "-o", "same.tif")
    run("in.ome.tif", "psf3.npy", "-o", "out.ome.zarr")
    expected = nf.deconvolve(image, PSF_3D, channel_axis=1).x
    group = zarr.open_group("out.ome.zarr", mode="r")
    np.testing.assert_array_equal(group["0"][:], expected.swapaxes(0, 1))
    (described,) = group.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in described["axes"]] == [None, "nanometer", "micrometer", "micrometer"]
    assert described["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 300, 0.14, 0.13]
    run("out.ome.zarr", "psf3.npy", "-o", "back.tif", "--iterations", 0)
    for name in ("back.tif", "same.tif"):
        pixels = tifffile.xml2dict(tifffile.tiffcomment(name))["OME"]["Image"]["Pixels"]
        assert sizes.items() <= pixels.items()
    assert [channel["Name"] for channel in pixels["Channel"]] == ["α", "b&c"]
    np.testing.assert_array_equal(tifffile.imread("same.tif"), expected)


def test_older_ome_zarr_is_read_and_gets_a_pyramid(run):
    image, group = counts(40, 1100), zarr.open_group("in.zarr", zarr_format=2)
    group.create_array("s0", data=image)
    changes = [{"type": "scale", "scale": [2, 3]}, {"type": "translation", "translation": [10, 20]}]
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = [{"path": "s0", "coordinateTransformations": changes}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    run("in.zarr", "psf.npy", "-o", "out.zarr")
    out, expected = zarr.open_group("out.zarr", mode="r"), nf.deconvolve(image, PSF).x
    np.testing.assert_array_equal(out["0"][:], expected)
    np.testing.assert_allclose(out["2"][:], expected.reshape(10, 4, 275, 4).mean(axis=(1, 3)), rtol=1e-6)
    scale, shift = out.attrs["ome"]["multiscales"][0]["datasets"][2]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([8, 12], [13, 24.5])


@pytest.mark.parametrize("offset", [0, 32768])
def test_blank_integers_in_fits_are_missing(run, offset):
    image = counts(30, 34)
    stored = (image.astype(int) - offset).astype(np.int16)
    stored[7, 9] = -5
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BLANK=-5, BZERO=offset, BSCALE=1)
    hdu.writeto("in.fits")
    run("in.fits", "psf.npy", "-o", "out.fits.gz")
    expected = nf.deconvolve(np.ma.array(image, mask=stored == -5), PSF).x
    np.testing.assert_array_equal(getdata("out.fits.gz"), expected)


def test_distortion_tables_and_the_primary_header_stay_with_the_image(run):
    table = fits.ImageHDU(np.ones((3, 3), "f4"), name="WCSDVARR")
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "small"}))
    fits.HDUList([primary, fits.ImageHDU(counts(20, 22), name="SCI"), table]).writeto("in.fits")
    run("in.fits", "psf.npy", "-o", "out.fits")
    assert fits.getval("out.fits", "TELESCOP") == "small"
    np.testing.assert_array_equal(getdata("out.fits", "WCSDVARR"), table.data)


def test_mask_weights_and_background_come_from_files(run, rng):
    image = counts(3, 20, 24)
    mask, weights, background = rng.random((20, 24)) < 0.1, rng.random(image.shape), rng.random((20, 24))
    np.save("in.npy", np.asfortranarray(image.astype(">u2")))
    fits.HDUList([fits.PrimaryHDU(background), fits.ImageHDU(mask.astype("u1"))]).writeto("more.fits")
    np.save("weights.npy", weights)
    flags = ["--mask", "more.fits[1]", "--background", "more.fits[0]", "--weights", "weights.npy"]
    settings = ["--method", "rl", "--option", "exponent=2", "--iterations", 5, "--penalty", "l1:0.01"]
    run("in.npy", "psf.npy", "-o", "out.npy", *flags, *settings)
    keywords = {"method": "rl", "options": {"exponent": 2}, "stop": None, "max_iter": 5, "penalty": nf.L1(0.01)}
    expected = nf.deconvolve(image, PSF, mask=mask, weights=weights, background=background, **keywords)
    np.testing.assert_array_equal(np.load("out.npy"), expected.x)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(30, 34), (30, 34, 3)])
@pytest.mark.parametrize(("dtype", "divisor"), [("u1", 8), ("u2", 1)])
def test_png_keeps_its_depth_and_units(run, tmp_path, shape, dtype, divisor):
    image = (counts(*shape) // divisor).astype(dtype)
    imagecodecs.imwrite("in.png", image)
    run("in.png", "psf.npy", "-o", "out.png")
    expected = nf.deconvolve(image, PSF, channel_axis=2 if len(shape) > 2 else None).x
    np.testing.assert_array_equal(
        imagecodecs.imread("out.png"), np.rint(expected).clip(0, np.iinfo(dtype).max).astype(dtype), strict=True
    )
    assert b'"method": "penalised likelihood"' in (tmp_path / "out.png").read_bytes()


def test_any_file_name_stays_text_in_every_header(run):
    name = f"{AWKWARD_NAME}.npy"
    np.save(name, counts(20, 22))
    for out in ("out.fits", "out.ome.tif", "out.tif"):
        run(name, "psf.npy", "-o", out)
    description = tifffile.xml2dict(tifffile.tiffcomment("out.ome.tif"))["OME"]["Image"]["Description"]
    records = [fits.getval("out.fits", "NNLSFAST"), description.removeprefix("nnlsfast = ")]
    assert [json.loads(text)["image"] for text in records] == [name, name]
    assert json.loads(tifffile.tiffcomment("out.tif"))["nnlsfast"]["image"] == name


def _write(name, image):
    if name.endswith((".fits", ".gz")):
        fits.writeto(name, image)
    elif name.endswith(".tif"):
        options = {"zip": {"compression": "zlib"}, "ij": {"imagej": True}, "pages": {"metadata": None}}
        tifffile.imwrite(name, image, **options.get(name.removesuffix(".tif"), {}))
    else:
        np.save(name, image) if name.endswith(".npy") else imagecodecs.imwrite(name, image[0])


NAMES = ["a.fits", "a.fits.gz", "a.tif", "a.ome.tif", "zip.tif", "ij.tif", "pages.tif", "a.npy", "a.png"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("damage", ["empty", "half", "head", "text"])
def test_damaged_file_gives_one_line_and_leaves_the_output(run, tmp_path, capfd, name, damage):
    _write(name, counts(6, 60, 64))
    content = (tmp_path / name).read_bytes()
    damaged = {"empty": b"", "half": content[: len(content) // 2], "head": content[:20], "text": b"no image\n" * 999}
    (tmp_path / name).write_bytes(damaged[damage])
    (tmp_path / "out.fits").write_bytes(b"earlier")
    assert main(["deconvolve", name, "psf.npy", "-o", "out.fits", "--overwrite", "-q"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert name in line
    assert (tmp_path / "out.fits").read_bytes() == b"earlier"


def test_an_ome_tiff_that_lacks_planes_is_refused(run, capfd):
    tifffile.imwrite("a.ome.tif", counts(3, 30, 34), photometric="minisblack", metadata={"axes": "ZYX"})
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace('SizeZ="3"', 'SizeZ="4"'))
    assert main(["deconvolve", "a.ome.tif", "psf.npy", "-o", "out.npy", "-q"]) == 1
    assert "lacks some of its planes" in capfd.readouterr().err


def _claim_too_much(name, path):
    side = 10**6
    if name == "a.npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (side, side)})
        return
    _write(str(path.name), counts(2, 16, 16)[: 1 + (name == "a.png")].squeeze())
    content = bytearray(path.read_bytes())
    if name == "a.fits":
        path.write_bytes(content.replace(b"%20d" % 16, b"%20d" % side))
    elif name == "a.png":
        content[16:24] = struct.pack(">II", side, side)
        content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
        path.write_bytes(content)
    else:
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags["ImageDescription"].overwrite("")
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(side)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["a.npy", "a.fits", "a.png", "zip.tif"])
def test_header_that_claims_too_much_is_refused_under_a_memory_cap(run, tmp_path, python, name):
    pytest.importorskip("resource")
    _claim_too_much(name, tmp_path / name)
    cap = "import resource, sys; from nnlsfast._cli import main; resource.setrlimit(resource.RLIMIT_AS, (2**32,) * 2)"
    done = python(f"{cap}; sys.exit(main(['deconvolve', '{name}', 'psf.npy', '-o', 'out.tif']))", check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert re.search("claims|pass --memory", line)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["out.fits", "out.tif", "out.npy", "out.png", "out.fits.gz", "out.zarr"])
@pytest.mark.parametrize("fate", ["full disk", "kill"])
def test_failed_write_leaves_the_old_file_whole(run, tmp_path, python, out, fate):
    """A limit on the size of files fails a write as a full disk does, or kills the writer by a signal."""
    pytest.importorskip("resource")
    np.save("in.npy", counts(150, 160))
    run("in.npy", "psf.npy", "-o", out)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before, handler = contents(), "SIG_DFL" if fate == "kill" else "SIG_IGN"
    script = f"""
import resource, signal, sys
from nnlsfast._cli import main
sys.dont_write_bytecode = True
signal.signal(signal.SIGXFSZ, signal.{handler})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))
sys.exit(main("deconvolve in.npy psf.npy -o {out} --overwrite -q".split()))
"""
    done = python(script, check=False)
    assert before.items() <= contents().items()
    if fate == "kill":
        assert done.returncode < 0
    else:
        assert contents() == before
        assert re.fullmatch(f"nnlsfast: error: cannot write {out} .*\n", done.stderr)
