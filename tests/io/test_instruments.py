"""From an instrument's files to the picture: pixel sizes, optics, makers' formats and folders."""

import json
import os
import stat
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy import wcs
from astropy.io import fits
from scipy import ndimage

import nnlsfast as nf
from nnlsfast import problems
from nnlsfast._cli import main

PSF = nf.psf.gaussian(1.5)
BLURRED, TRUTH = problems.observe(900 * problems.cells((76, 76)) + 20, PSF)
IMAGE = problems.poisson_noise(BLURRED).astype("u2")
PLAIN = ("--iterations", 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)


@pytest.fixture
def run(capsys):
    def deconvolve(*arguments, status=0):
        found = main(["deconvolve", *map(str, arguments)])
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return deconvolve


def plainly(image, psf=PSF, **keywords):
    return nf.deconvolve(image, psf, stop=None, max_iter=3, **keywords).x


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.nanmax(expected))


def gain(x, image, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(image - truth)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "flags", "most", "words"),
    [
        ("oversampled_psf.fits", (), 0.55, "resampled"),
        ("psf_z_step.tif", (), 0.52, "resampled"),
        ("depth_as_channels.tif", ("--axes", "ZYX"), 0.52, ""),
        ("appended_planes.tif", (), 0.52, ""),
        ("plane_files", (), 0.58, ""),
    ],
)
def test_recorded_files(shared, run, name, flags, most, words):
    path = shared / "cases" / "instruments" / name
    psf, ending = next(path.parent.glob(f"{path.stem}.psf.*")), path.suffix or ".tif"
    assert words in run(path, psf, "-o", f"out{ending}", *flags)
    truth = np.load(path.with_suffix(".truth.npz"))["truth"]
    assert gain(nf.io.read(f"out{ending}").data, nf.io.read(path).data, truth) <= most
    if flags:
        assert "--axes ZYX" in run(path, psf, "-o", "other.tif", status=1)


SCALES = {
    "CDELT": {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600},
    "CD, turned": {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CD1_2": 0.1 / 3600, "CD2_1": -0.1 / 3600},
    "PC": {"CUNIT1": "mas", "CUNIT2": "mas", "CDELT1": 2.0, "CDELT2": 2.0, "PC1_1": 50.0, "PC2_2": 50.0},
    "PIXSCALE": {"PIXSCALE": 0.1},
    "PIXELSCL": {"PIXELSCL": 0.1, "OVERSAMP": 3},
    "SECPIX": {"SECPIX": 0.1},
    "OVERSAMP": {"OVERSAMP": 3},
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("cards", SCALES.values(), ids=SCALES)
def test_a_psf_on_finer_pixels_is_resampled(run, cards):
    fine = nf.psf.gaussian(4.4)
    fits.writeto("in.fits", IMAGE, fits.Header({"PIXSCALE": 0.3}))
    fits.writeto("psf.fits", fine, fits.Header(cards))
    assert "resampled" in run("in.fits", "psf.fits", "-o", "out.fits", *PLAIN)
    same(fits.getdata("out.fits"), plainly(IMAGE, nf.psf.resample(fine, 1, 3)))
    with pytest.warns(UserWarning, match="resampled"):
        same(plainly(nf.io.read("in.fits"), nf.io.read("psf.fits")), fits.getdata("out.fits"))
    assert "resampled" not in run("in.fits", "psf.fits", "-o", "kept.fits", "--keep-psf-scale", *PLAIN)


def test_the_size_of_a_print_is_no_pixel_size(run):
    tifffile.imwrite("in.tif", IMAGE, resolution=(72, 72), resolutionunit="inch")
    tifffile.imwrite("psf.tif", PSF, resolution=(300, 300), resolutionunit="inch")
    assert "resampled" not in run("in.tif", "psf.tif", "-o", "out.tif", *PLAIN)


@pytest.mark.slow
def test_spitzers_frame_with_its_own_psf(shared, run):
    folder = shared / "data" / "astronomy" / "spitzer"
    image, header = fits.getdata(folder / "spitzer_example_image.fits", header=True)
    fits.writeto("in.fits", image := image[:256, :400].astype("f4"), header, output_verify="ignore")
    assert "0.3033 to 1.2 arcsec" in run("in.fits", folder / "irac_ch2_flight.fits", "-o", "out.fits").replace(
        "0.3032", "0.3033"
    )
    x, image = fits.getdata("out.fits"), np.nan_to_num(image)
    stars = np.argwhere(
        ((image == ndimage.maximum_filter(image, 15)) & (image > np.percentile(image, 99.5)))[9:-9, 9:-9]
    )
    cuts = np.array([[a[r + 6 : r + 13, c + 6 : c + 13] for r, c in stars] for a in (image, x)], float)
    before, after = (np.array([ndimage.center_of_mass(cut - cut.min()) for cut in some]) for some in cuts)
    assert len(stars) > 15 and np.abs(np.median(after - before, axis=0)).max() < 0.2
    assert np.median(cuts[1].max(axis=(1, 2)) / cuts[0].max(axis=(1, 2))) > 1.5


def two_colour_stack():
    psfs = [nf.psf.widefield(1.3, wave, (300, 110, 110), (15, 31, 31), index=1.515) for wave in (450, 650)]
    scenes = [np.pad(900 * problems.cells((6, 24, 24), seed=k), [(1, 1), (4, 4), (4, 4)]) + 2 for k in (0, 1)]
    blurred = [
        nf.Convolution(psf, scene.shape, boundary="zero") @ scene for psf, scene in zip(psfs, scenes, strict=True)
    ]
    return problems.poisson_noise(np.stack(blurred, 1)).astype("u2"), np.stack(scenes, 1), psfs


@pytest.mark.slow
def test_an_ome_tiff_that_states_its_optics_needs_no_psf(run):
    image, truth, _ = two_colour_stack()
    steps = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.11, "PhysicalSizeX": 0.11}
    channels = {"Name": ["blue", "red"], "EmissionWavelength": [450, 0.65], "EmissionWavelengthUnit": ["nm", "µm"]}
    metadata = {
        "axes": "ZCYX",
        **steps,
        "Channel": channels,
        "Plane": {"DeltaT": list(range(16)), "PositionX": [7.5] * 16},
    }
    tifffile.imwrite("in.ome.tif", image, metadata=metadata)
    assert "pass --aperture, or" in run("in.ome.tif", "--psf", "optics", "-o", "out.ome.tif", status=1)
    assert "only some of its optics: for a PSF from those, pass --aperture" in run("in.ome.tif", "-o", "blind.ome.tif")
    lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.3" Immersion="Oil"/></Instrument><Image'
    tifffile.tiffcomment("in.ome.tif", tifffile.tiffcomment("in.ome.tif").replace("<Image", lens).encode())
    said = run("in.ome.tif", "-o", "out.ome.tif")
    assert "wavelength 450" in said and "wavelength 650" in said and "channel 1: sigma" in said
    out = nf.io.read("out.ome.tif")
    assert out.axes == "ZCYX" and gain(out.data, image, truth) < 0.6
    assert [(float(p["DeltaT"]), p["PositionX"]) for p in out.header["planes"]] == [(k, "7.5") for k in range(16)]

    result = nf.deconvolve(nf.io.read("in.ome.tif"))
    same(result.x, out.data)
    same(result.model + result.residual, image)
    assert "wavelength 500" in run("in.ome.tif", "-o", "out.zarr", "--wavelength", "500,600", *PLAIN)
    assert [one["Name"] for one in nf.io.read("out.zarr").header["channels"]] == ["blue", "red"]


def test_flags_stand_for_all_the_optics(run):
    image, truth, _ = (one[:, 0] if k < 2 else one for k, one in enumerate(two_colour_stack()))
    tifffile.imwrite("in.tif", image)
    assert "--aperture, --wavelength, --voxel-size" in run("in.tif", "--psf", "optics", "-o", "out.tif", status=1)
    run("in.tif", "-o", "out.tif", "--aperture", 1.3, "--wavelength", 450, "--voxel-size", 300, 110, 110)
    out = nf.io.read("out.tif")
    assert gain(out.data, image, truth) < 0.6 and out.scales["Z"] == (300, "nm")


@pytest.mark.slow
def test_nikons_file_from_its_own_optics(shared, run):
    path = shared / "data" / "formats" / "cluster.nd2"
    said = run(path, "-o", "out.ome.tif")
    assert "confocal" in said and "wavelength 525" in said and "wavelength 700" in said
    given, out = nf.io.read(path), nf.io.read("out.ome.tif")
    assert (out.axes, out.data.shape) == ("TZCYX", (3, 10, 2, 31, 38)) and out.scales["Z"].converted(
        "nm"
    ) == pytest.approx(500)
    assert [one["Name"] for one in out.header["channels"]] == ["5-FAM/pH 9.0", "FM 4-64/2% CHAPS"]
    for time, channel in np.ndindex(3, 2):
        before, after = (one.data[time, :, channel] for one in (given, out))
        assert after.sum() == pytest.approx(before.sum(), rel=0.15) and after.std() > 1.02 * before.std() * (
            channel == 0
        )


@pytest.mark.slow
def test_leicas_scans_in_depth(shared, run):
    path = shared / "data" / "formats" / "two_channel_xz.lif"
    assert "2 xz" in run(path, "-o", "out.ome.tif", status=1)
    image = nf.io.read(path, part="xzy")
    assert image.axes == "YCZX" and image.scales["Y"].converted("nm") == pytest.approx(229, abs=1)
    for part in ("xz", "xzy"):
        assert "confocal" in run(path, "--hdu", part, "-o", f"{part}.ome.tif", *PLAIN)
        given, out = nf.io.read(path, part=part), nf.io.read(f"{part}.ome.tif")
        assert out.data.size == given.data.size and out.scales["Z"] == given.scales["Z"]
        assert out.data.sum() == pytest.approx(given.data.sum(), rel=0.1)


@pytest.mark.slow
def test_a_file_that_zeiss_own_library_writes(run):
    czi, (image, _, psfs) = pytest.importorskip("pylibCZIrw.czi"), two_colour_stack()
    with czi.create_czi("in.czi") as file:
        for z, c in np.ndindex(image.shape[:2]):
            file.write(image[z, c][..., None].copy(), plane={"Z": z, "C": c})
        file.write_metadata(channel_names={0: "blue", 1: "red"}, scale_x=1.1e-7, scale_y=1.1e-7, scale_z=3e-7)
    read = nf.io.read("in.czi")
    np.testing.assert_array_equal(read.data.transpose([read.axes.index(axis) for axis in "ZCYX"]), image)
    assert read.scales["Z"].converted("nm") == pytest.approx(300)
    run("in.czi", "-o", "restored/", "--aperture", 1.3, "--wavelength", 450, 650, *PLAIN)
    assert [one["Name"] for one in nf.io.read("restored/in.ome.tif").header["channels"]] == ["blue", "red"]
    assert plainly(read, psfs).shape == read.data.shape


def test_each_channel_has_its_own_psf_background_and_estimates(run):
    image, psfs = np.stack([IMAGE + 100, 4 * IMAGE + 200]), [PSF, nf.psf.gaussian(1.0)]
    tifffile.imwrite("in.tif", image, imagej=True, metadata={"axes": "CYX"})
    np.save("narrow.npy", psfs[1])
    expected = plainly(image, psfs, channel_axis=0, background=np.reshape([100, 200], (2, 1, 1)))
    for files in (["psf.npy", "narrow.npy"], ["--psf", "psf.npy", "narrow.npy"]):
        said = run("in.tif", *files, "-o", "out.tif", "--background", "100,200", "--overwrite", *PLAIN)
        same(tifffile.imread("out.tif"), expected)
        assert "background 100" in said and "background 200" in said


def test_an_rms_map(run):
    np.save("in.npy", IMAGE)
    np.save("rms.npy", rms := np.where(IMAGE.max() == IMAGE, 0, np.sqrt(BLURRED)))
    run("in.npy", "psf.npy", "-o", "out.npy", "--rms", "rms.npy", *PLAIN)
    same(np.load("out.npy"), plainly(IMAGE, weights=(rms > 0) / BLURRED))


def test_a_psf_is_measured_from_the_frames_stars(run):
    blurred, truth = problems.observe(3e4 * problems.stars((240, 240), count=40) + 100, PSF)
    fits.writeto("in.fits", image := problems.poisson_noise(blurred))
    assert "sources, with FWHM 3." in run("in.fits", "--psf", "measure", "-o", "out.fits")
    assert gain(fits.getdata("out.fits"), image, truth) < 0.5


def test_a_folder_is_a_batch_that_a_bad_file_does_not_stop(run):
    Path("raw").mkdir()
    for k in range(6):
        tifffile.imwrite(f"raw/{k}.tif", IMAGE + k)
    os.truncate("raw/2.tif", 999)
    Path("plan.json").write_text((plan := nf.estimate(IMAGE, PSF)).to_json())
    said = run("raw", "psf.npy", "-o", "done", "--plan", "plan.json", *PLAIN, status=1)
    assert "cannot read raw/2.tif" in said and "1 of 6" in said
    assert sorted(path.name for path in Path("done").glob("*.tif")) == [f"{k}.tif" for k in (0, 1, 3, 4, 5)]
    same(tifffile.imread("done/5.tif"), plainly(IMAGE + 5, plan=plan))


def test_planes_are_stacked_in_numeric_order():
    Path("raw").mkdir()
    for k in range(12):
        np.save(f"raw/z{k}.npy", IMAGE * 0 + k)
    assert nf.io.read("raw").data[:, 0, 0].tolist() == list(range(12))


def test_no_input_is_lost_and_a_replaced_file_keeps_its_mode(run):
    zarr.open_group("p.zarr").create_array("raw.zarr", data=IMAGE)
    assert "contains an input" in run("p.zarr/raw.zarr", "psf.npy", "-o", "p.zarr", "--overwrite", status=1)
    assert "within an input" in run("p.zarr", "psf.npy", "-o", "p.zarr/raw.zarr", "--overwrite", status=1)
    Path("out.npy").touch(0o600)
    run("p.zarr/raw.zarr", "psf.npy", "-o", "out.npy", "--overwrite", *PLAIN)
    assert stat.S_IMODE(os.stat("out.npy").st_mode) == 0o600


@pytest.mark.parametrize("inherits", [False, True])
def test_an_extension_keeps_its_own_wcs(run, inherits):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
    own = fits.Header({**sky, "CD1_1": -1e-4, "CD2_2": 1e-4, "INHERIT": inherits})
    primary = fits.PrimaryHDU(header=fits.Header({**sky, "PC1_1": -3e-4, "PC2_2": 3e-4, "OBSERVER": "someone"}))
    fits.HDUList([primary, fits.ImageHDU(IMAGE, own)]).writeto("in.fits")
    run("in.fits", "psf.npy", "-o", "out.fits", *PLAIN)
    header = fits.getheader("out.fits")
    assert ("OBSERVER" in header) == inherits
    np.testing.assert_allclose(*(wcs.WCS(one).pixel_to_world_values(60, 60) for one in (header, own)), rtol=1e-12)


def test_a_lookup_table_of_any_name_stays_with_the_cube(run):
    cards = {"CTYPE3": "WAVE-TAB", "CUNIT3": "m", "PS3_0": "WAVES", "PS3_1": "AT", "CRPIX3": 1.0, "CRVAL3": 1.0}
    column = fits.Column("AT", "2D", dim="(1,2)", array=np.reshape([4e-7, 9e-7], (1, 2, 1)), unit="m")
    table = fits.BinTableHDU.from_columns([column], name="WAVES")
    fits.HDUList([fits.PrimaryHDU(np.stack([IMAGE] * 2), fits.Header(cards)), table]).writeto("in.fits")
    run("in.fits", "psf.npy", "-o", "out.fits", *PLAIN)
    with fits.open("out.fits") as hdus:
        assert wcs.WCS(hdus[0].header, hdus).pixel_to_world_values(0, 0, 1)[2] == pytest.approx(9e-7)


@pytest.mark.parametrize(("unit", "nm"), [("m", 1e9), ("cm", 1e7), ("Angstrom", 0.1)])
def test_lengths_in_fits_and_a_tab_in_its_header(run, unit, nm):
    cards = {"CUNIT1": unit, "CDELT1": 2.0, "PC1_1": 3.0, "OBJECT": "one_two"}
    fits.writeto("in.fits", IMAGE, fits.Header(cards))
    Path("in.fits").write_bytes(Path("in.fits").read_bytes().replace(b"one_two", b"one\ttwo"))
    assert nf.io.read("in.fits").scales["X"].converted("nm") == pytest.approx(6 * nm)
    run("in.fits", "psf.npy", "-o", "out.fits", *PLAIN)
    assert fits.getheader("out.fits")["OBJECT"] == "one two"


def test_imagejs_conventions(run):
    stored = (np.stack([IMAGE] * 2).astype(int) + 32768 - 5).astype("u2")
    metadata = {"axes": "ZYX", "unit": "um", "yunit": "ms", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("in.tif", stored, imagej=True, resolution=(10, 0.5), metadata=metadata)
    np.testing.assert_array_equal(nf.io.read("in.tif").data[0], IMAGE.astype(int) - 5)
    run("in.tif", "psf.npy", "-o", "out.tif", *PLAIN)
    assert nf.io.read("out.tif").scales == {"Z": (1, "micron"), "Y": (2, "ms"), "X": (0.1, "micron")}


def test_tiffs_numbers_are_read_as_light_and_shown_as_they_were(run):
    light, shuffle = (IMAGE // 4).astype("u1"), np.random.default_rng(0).permutation(256)
    palette = np.tile(257 * np.argsort(shuffle), (3, 1)).astype("u2")
    tifffile.imwrite("palette.tif", shuffle[light].astype("u1"), colormap=palette)
    tifffile.imwrite("white.tif", 255 - light, photometric="miniswhite")
    tifffile.imwrite("lut.tif", light, colormap=palette, imagej=True)
    tifffile.imwrite("turned.tif", light, extratags=[(274, "H", 1, 4, False)])
    for name in ("palette", "white", "lut", "turned"):
        run(f"{name}.tif", "psf.npy", "-o", f"{name}.out.tif", *PLAIN)
        with tifffile.TiffFile(f"{name}.out.tif") as file:
            same(file.asarray(), plainly(light))
            assert (file.pages[0].photometric, file.pages[0].tags.valueof(274, 1)) == (1, 4 if name == "turned" else 1)
    tifffile.imwrite("colours.tif", light, colormap=palette * np.array([[1], [0], [1]], "u2"))
    assert nf.io.read("colours.tif").axes == "YXS"
    tifffile.imwrite("gaps.tif", np.where(IMAGE > 500, 7, IMAGE).astype("i2"), extratags=[(42113, "s", 0, "7", False)])
    np.testing.assert_array_equal(np.isnan(nf.io.read("gaps.tif").data), (IMAGE > 500) | (IMAGE == 7))


def test_a_later_ome_zarr_is_refused_with_a_way_round(run):
    nf.io.write("in.zarr", IMAGE)
    Path("in.zarr/zarr.json").write_text(Path("in.zarr/zarr.json").read_text().replace('"0.5"', '"0.6"'))
    assert "in.zarr/0" in run("in.zarr", "psf.npy", "-o", "out.npy", status=1)
    run("in.zarr/0", "psf.npy", "-o", "out.npy", *PLAIN)


@pytest.mark.parametrize("ending", ["ome.tif", "zarr", "fits"])
def test_each_format_gets_only_its_own_units(ending):
    scales = {"T": nf.io.Scale(5, "µs"), "Y": nf.io.Scale(2, "pixels"), "X": nf.io.Scale(1, "inch")}
    nf.io.write(f"out.{ending}", nf.io.Image(np.stack([IMAGE] * 2), "TYX", scales))
    image = nf.io.read(f"out.{ending}")
    np.testing.assert_array_equal(image, np.stack([IMAGE] * 2))
    assert (image.scales["T"].converted("ms"), image.scales["X"].converted("mm")) == pytest.approx((0.005, 25.4))
    assert image.axes == "TYX" and not image.scales.get("Y", nf.io.Scale(1)).unit


def test_read_restore_and_write_keep_the_header():
    fits.writeto("in.fits", IMAGE, fits.Header({"OBJECT": "cells"}))
    image = nf.io.read("in.fits")
    image.header["HISTORY"] = "restored"
    nf.io.write("out.fits", image.with_data(x := plainly(image)))
    out = nf.io.read("out.fits")
    assert (out.header["OBJECT"], out.header["HISTORY"][0]) == ("cells", "restored")
    np.testing.assert_array_equal(out.data, x)
    np.testing.assert_array_equal(x, plainly(IMAGE))


@pytest.mark.parametrize("name", ["nnlsfast/plans.json", "zarr.json"])
def test_a_tiled_run_whose_own_files_are_cut_short(run, name):
    np.save("in.npy", IMAGE)
    expected = nf.deconvolve_tiled(IMAGE, PSF, tile=32, channel_axis=None, out="out.npy.partial/0").compute()
    assert json.loads(Path("out.npy.partial/0", name).read_text())
    os.truncate(Path("out.npy.partial/0", name), 0 if name == "zarr.json" else 20)
    if name == "zarr.json":
        assert "--overwrite" in run("in.npy", "psf.npy", "-o", "out.npy", "--tile", 32, status=1)
    run("in.npy", "psf.npy", "-o", "out.npy", "--tile", 32, *["--overwrite"] * (name == "zarr.json"))
    same(np.load("out.npy"), expected)


@pytest.mark.slow
def test_a_full_disk_under_tiles_blames_the_disk(python, tmp_path):
    np.save("in.npy", IMAGE)
    script = """
import resource, signal, sys
from nnlsfast._cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
sys.exit(main("deconvolve in.npy psf.npy -o out.npy --tile 32 -q".split()))
"""
    assert "cannot write out.npy.partial" in python(script, check=False).stderr
