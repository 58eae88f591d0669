"""Files as their formats' own libraries write them, read as the formats' documents say."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from astropy.io import fits

import nnlsfast as nf
from nnlsfast._cli import main
from nnlsfast.io import _czi, _files, _optics
from nnlsfast.io._image import Scale, Stored

FINE = nf.psf.gaussian(6.0, 49)
PSF = nf.psf.resample(FINE, 1, 4)
IMAGE = nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells((70, 70)) + 20, PSF)[0]).astype("f4")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def restored(line):
    assert main(["deconvolve", *line.split(), "-o", "out.fits", "-q", "--overwrite"]) == 0
    return fits.getdata("out.fits")


def on_the_sky(unit):
    return {
        f"{key}{k}": v
        for k, kind in ((1, "RA---TAN"), (2, "DEC--TAN"))
        for key, v in (("CTYPE", kind), ("CUNIT", unit), ("CDELT", 0.1 / 3600))
    }


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("of_the_image", "of_the_psf"),
    [
        ({}, {"PIXELSCL": 0.025, "OVERSAMP": 4}),
        ({}, {"PIXELSCL": 0.025, "OVERSAMP": 2, "DET_SAMP": 4}),
        ({}, {"OVERSAMP": 2, "DET_SAMP": 4}),
        *((on_the_sky(unit), {"PIXELSCL": 0.025}) for unit in ("DEG", "Degree", "DEGREE")),
    ],
)
def test_an_oversampled_psf_is_never_used_four_times_too_wide(of_the_image, of_the_psf):
    fits.writeto("in.fits", IMAGE, fits.Header(of_the_image))
    fits.writeto("psf.fits", FINE, fits.Header(of_the_psf))
    np.testing.assert_allclose(restored("in.fits psf.fits"), nf.deconvolve(IMAGE, PSF).x, rtol=1e-3, atol=0.1)
    with pytest.warns(UserWarning, match="does not fit"):
        np.testing.assert_array_equal(restored("in.fits psf.fits --keep-psf-scale"), nf.deconvolve(IMAGE, FINE).x)


def test_a_sole_science_extension_is_the_image():
    others = [fits.ImageHDU(0 * IMAGE, name=name) for name in ("ERR", "AREA", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")]
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(IMAGE, name="SCI"), *others]).writeto("cal.fits")
    np.testing.assert_array_equal(nf.io.read("cal.fits").data, IMAGE)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("SecondHarmonicGenerationImaging", "harmonic"),
        ("STED", "STED"),
        ("TIRF", "TIRF"),
        ("TotalInternalReflection", "TIRF"),
        ("StructuredIllumination", "structured"),
        ("BrightField", "bright-field"),
    ],
)
def test_an_optical_mode_without_a_model_is_refused_by_name(mode, name, capsys):
    tifffile.imwrite("in.ome.tif", IMAGE, metadata={"axes": "YX", "Channel": {"AcquisitionMode": mode}})
    optics = "in.ome.tif --aperture 1.2 --wavelength 520 --voxel-size 60 60"
    assert main(["deconvolve", *optics.split(), "-o", "out.fits"]) == 1 and name in capsys.readouterr().err
    np.save("psf.npy", PSF)
    assert restored("in.ome.tif psf.npy").shape == restored(f"{optics} --microscope confocal").shape == IMAGE.shape


def psf_from(path, **flags):
    return _optics.psfs_for(_files.read(Path(path)), str(path), 1, flags)[0][0]


def ome_tiff(channel, settings="", lens="", planes=(0, 1)):
    """With an objective, for which tifffile's writer has no field."""
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    xml = tifffile.OmeXml()
    metadata = {"Channel": {"EmissionWavelength": 520, **channel}, "Plane": {"PositionZ": list(planes)}, **sizes}
    xml.addimage("f4", (2, *IMAGE.shape), (2, 1, 1, *IMAGE.shape, 1), axes="ZYX", **metadata)
    objective = f'<Objective ID="Objective:0" LensNA="0.8" NominalMagnification="25" {lens}/>'
    text = xml.tostring().replace("<Image ", f'<Instrument ID="Instrument:0">{objective}</Instrument><Image ')
    text = text.replace("<Pixels ", f'<ObjectiveSettings ID="Objective:0" {settings}/><Pixels ')
    tifffile.imwrite("in.ome.tif", [IMAGE, IMAGE], description=text.encode(), metadata=None, photometric="minisblack")
    return "in.ome.tif"


VOXELS = (300, 100, 100)


def test_two_photons_give_the_square_of_the_lasers_focus(capsys):
    fine, focus = (
        make(0.8, 900, (300, 20, 20), (15, 91, 91), index=1.33) for make in (nf.psf.two_photon, nf.psf.widefield)
    )
    np.testing.assert_allclose(fine, focus**2 / np.sum(focus**2), atol=1e-9)
    mode = {"AcquisitionMode": "MultiPhotonMicroscopy"}
    made = psf_from(ome_tiff({**mode, "ExcitationWavelength": 900}, 'Medium="Water"'))
    np.testing.assert_allclose(made, nf.psf.two_photon(0.8, 900, VOXELS))
    command = ["deconvolve", ome_tiff({**mode, "ExcitationWavelength": 488}), "-o", "out.tif"]
    assert main([*command, "--psf", "optics"]) == 1 and "--excitation" in capsys.readouterr().err
    assert main([*command, "--excitation", "900", "--iterations", "1"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("diameter", [48, 600])
def test_a_pinholes_diameter_is_only_an_upper_bound(diameter):
    path = ome_tiff({"AcquisitionMode": "LaserScanningConfocalMicroscopy", "PinholeSize": diameter})
    with pytest.warns(UserWarning, match="scanner's own magnification, so 1 is assumed"):
        np.testing.assert_allclose(psf_from(path), nf.psf.confocal(0.8, 520, VOXELS, index=1.0))
    np.testing.assert_allclose(psf_from(path, pinhole=[0.8]), nf.psf.confocal(0.8, 520, VOXELS, index=1.0, pinhole=0.8))


def test_the_medium_in_use_overrules_that_of_the_lens():
    made = psf_from(ome_tiff({"AcquisitionMode": "SpinningDiskConfocal"}, 'Medium="Water"', 'Immersion="Multi"'))
    np.testing.assert_allclose(made, nf.psf.confocal(0.8, 520, VOXELS, index=1.33))


@pytest.mark.slow
def test_a_stack_taken_towards_the_cover_slip_gets_the_mirrored_psf():
    flags, mode = {"sample_index": 1.33, "depth": 2e4}, {"AcquisitionMode": "SpinningDiskConfocal"}
    rising, falling = (psf_from(ome_tiff(mode, planes=planes), **flags) for planes in ((5, 6), (6, 5)))
    assert np.linalg.norm(rising - falling) > 0.05 * np.linalg.norm(rising)
    np.testing.assert_array_equal(falling, rising[::-1])
    np.testing.assert_array_equal(psf_from("in.ome.tif", descends=False, **flags), rising)
    up, down = (psf_from("in.ome.tif", descends=way, grid=[2], **flags).psfs for way in (False, True))
    np.testing.assert_array_equal(down[0, 0, 0], up[1, 0, 0, ::-1])
    assert restored("in.ome.tif --sample-index 1.33 --depth 9000 --later-planes deeper --iterations 1").any()


def test_light_beyond_the_critical_angle_comes_only_from_near_the_glass():
    def made(aperture, depth):
        return nf.psf.widefield(aperture, 520, (100, 40, 40), (21, 31, 31), sample_index=1.33, depth=depth)

    assert made(1.49, 0).max() > 1.1 * made(1.33, 0).max()
    assert made(1.49, 5000).max() == pytest.approx(made(1.33, 5000).max(), rel=0.03)


@pytest.mark.parametrize("axes", ["QZYX", "TQZCYX"])
def test_stage_positions_become_images_of_their_own(axes, rng):
    data = rng.random((2, 3, 2, 2, 5, 6)[-len(axes) :], np.float32)
    image = Stored(data, axes, {"X": Scale(0.2, "µm"), "Z": Scale(0.5, "µm")}, "ome", {"has_positions": True})
    _files.write(Path("out.ome.tif"), image, {})
    for k, position in enumerate(np.moveaxis(data, axes.index("Q"), 0)):
        read = nf.io.read("out.ome.tif", part=k)
        assert (read.axes, read.scales["Z"]) == (axes.replace("Q", ""), (0.5, "µm"))
        np.testing.assert_array_equal(read.data, position)
    with pytest.raises(ValueError, match="stage positions"):
        _files.check_format(Path("out.zarr"), image)


@pytest.mark.parametrize(
    "compression",
    ["uncompressed:", "zstd0:ExplicitLevel=1", "zstd1:ExplicitLevel=1", "zstd1:PreProcess=HiLoByteUnpack"],
)
@pytest.mark.parametrize("colours", [1, 3])
def test_czi_is_read_by_scene_and_by_window_in_any_compression(compression, colours, rng, monkeypatch):
    czi, scenes = pytest.importorskip("pylibCZIrw.czi"), rng.integers(0, 60000, (3, 2, 32, 40, colours), np.uint16)
    with czi.create_czi("in.czi", compression_options=compression) as file:
        for scene, z, left in np.ndindex(3, 2, 2):
            tile, place = scenes[scene, z, :, 20 * left :][:, :20].copy(), (9000 * scene + 20 * left, -500 * scene)
            file.write(tile, location=place, plane={"Z": z}, scene=scene)
    with pytest.raises(ValueError, match=r"several images: choose with part= from 0 .*\(2, 32, 40"):
        nf.io.read("in.czi")
    expected, decoded, decode = scenes[2, ..., ::-1].squeeze(), [], _czi._decoded
    np.testing.assert_array_equal(nf.io.read("in.czi", part=2).data, expected)
    monkeypatch.setattr(_czi, "_decoded", lambda entry: decoded.append(entry) or decode(entry))
    window = (slice(1, 2), slice(3, 9), slice(22, 30), slice(0, 3))[: expected.ndim]
    np.testing.assert_array_equal(_files.read(Path("in.czi"), "2").data[window], expected[window])
    assert len(decoded) == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("primary", "name", "cards", "bad", "advisory"),
    [
        ({"TELESCOP": "JWST"}, "DQ", {}, 5, 4),
        ({"TELESCOP": "HST"}, "DQ", {"SDQFLAGS": 31743}, 16, 1024),
        ({"TELESCOP": "HST"}, "DQ", {}, 16, 0),
        ({"TELESCOP": "Gemini-North"}, "DQ", {}, 8, 0),
        ({}, "DQ", {}, 16, 0),
        ({}, "MASK", {"MP_BAD": 0, "MP_CR": 3, "HIERARCH MP_DETECTED": 5}, 8, 32),
    ],
)
def test_a_files_own_errors_and_flags_are_used(primary, name, cards, bad, advisory):
    flags, errors = np.zeros(IMAGE.shape, np.uint32), np.sqrt(IMAGE + 9)
    flags[20:23, 20:23], flags[40:] = bad, advisory
    parts = [("SCI", IMAGE, {}), ("ERR", errors, {}), (name, flags, cards)]
    extensions = [fits.ImageHDU(data, fits.Header(own), kind) for kind, data, own in parts]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *extensions]).writeto("cal.fits")
    np.save("psf.npy", PSF)
    expected = nf.deconvolve(np.where(flags == bad, np.nan, IMAGE), PSF, weights=errors.astype(float) ** -2.0).x
    np.testing.assert_array_equal(restored("cal.fits psf.npy"), expected)
    np.testing.assert_array_equal(nf.deconvolve(nf.io.read("cal.fits"), PSF).x, expected)
    np.testing.assert_array_equal(restored("cal.fits psf.npy --as-stored"), nf.deconvolve(IMAGE, PSF).x)
    masked = restored(f"cal.fits psf.npy --as-stored --mask cal.fits[{name}]")
    np.testing.assert_array_equal(masked, nf.deconvolve(IMAGE, PSF, mask=flags == bad).x)


def over_the_inputs_error(out, image, truth):
    return np.linalg.norm(out - truth.astype(float)) / np.linalg.norm(image - truth.astype(float))


SITES = [np.s_[a::2, b::2] for a, b in np.ndindex(2, 2)]


def test_a_colour_mosaic_is_restored_as_if_its_filters_were_known(shared):
    case = shared / "cases/acquisition/colour_mosaic"
    out, truth = restored(f"{case}.fits {case}.psf.fits"), np.load(f"{case}.truth.npz")["truth"]
    image, passed = fits.getdata(f"{case}.fits"), np.tile([[0.55, 1], [1, 0.4]], (64, 64))
    known = passed * nf.deconvolve(image / passed, fits.getdata(f"{case}.psf.fits")).x
    assert over_the_inputs_error(out, image, truth) <= 1.05 * over_the_inputs_error(known, image, truth)
    assert [out[site].sum() for site in SITES] == pytest.approx([truth[site].sum() for site in SITES], rel=0.05)
    assert fits.getheader("out.fits")["BAYERPAT"] == "RGGB"


def test_a_mosaic_keeps_colours_that_differ_from_place_to_place():
    psf, scene = nf.psf.gaussian(2.0), 3000 * nf.problems.cells((121, 141)) + 50
    red = np.linspace(0.2, 1.5, 141)
    colours = [scene * red, scene, scene, scene * red[::-1]]
    truth, image = np.zeros((2, *scene.shape))
    for site, colour in zip(SITES, colours, strict=True):
        truth[site], image[site] = colour[site], scipy.ndimage.convolve(colour, psf)[site]
    fits.writeto("in.fits", image := nf.problems.poisson_noise(image), fits.Header({"BAYERPAT": "RGGB"}))
    out = nf.deconvolve(nf.io.read("in.fits"), psf).x
    assert over_the_inputs_error(out, image, truth) < 0.75
    for half in (np.s_[:, :35], np.s_[:, 35:]):
        assert [out[s][half].sum() for s in SITES] == pytest.approx([truth[s][half].sum() for s in SITES], rel=0.05)


def test_the_case_of_an_srgb_photograph(shared):
    case = shared / "cases/acquisition/srgb_defocus"
    assert main(["deconvolve", f"{case}.png", f"{case}.psf.npy", "-o", "out.png", "-q"]) == 0
    out, truth = nf.io.read("out.png"), np.load(f"{case}.truth.npz")["truth"]
    assert over_the_inputs_error(out.data, nf.io.read(f"{case}.png").data, truth) <= 0.35
    assert out.data.sum() == pytest.approx(truth.sum(), rel=0.015) and {b"sRGB", b"gAMA"} <= set(out.header["chunks"])


@pytest.mark.parametrize("form", ["gAMA", "sRGB profile", "gamma profile", "linear profile"])
def test_encoded_values_are_restored_in_linear_light(form):
    light = IMAGE.astype(float) / 1500
    power = {"gAMA": 1 / 2.2, "gamma profile": 1 / 2.2, "linear profile": 1}.get(form)
    stored = np.rint(65535 * (light**power if power else 1.055 * light ** (1 / 2.4) - 0.055)).astype(np.uint16)
    if form == "gAMA":
        png, body = imagecodecs.png_encode(stored), b"gAMA" + struct.pack(">I", 45455)
        Path(path := "in.png").write_bytes(
            png[:33] + struct.pack(">I", 4) + body + struct.pack(">I", zlib.crc32(body)) + png[33:]
        )
    else:
        profile = imagecodecs.cms_profile("gray", gamma=1 / power) if power else imagecodecs.cms_profile("srgb")
        tifffile.imwrite(path := "in.tif", stored, iccprofile=profile)
    out = nf.deconvolve(nf.io.read(path), PSF).x / 65535
    linear = out ** (1 / power) if power else ((out + 0.055) / 1.055) ** 2.4
    assert np.linalg.norm(linear - nf.deconvolve(light, PSF).x) < 0.01 * np.linalg.norm(light)


def test_wildcards_that_the_shell_left_are_expanded():
    for name, values in (("a1", IMAGE), ("a2", IMAGE), ("psf", PSF)):
        np.save(name, values)
    assert main(["deconvolve", "a*.npy", "--psf", "psf.npy", "-o", "out/", "-q"]) == 0
    assert sorted(path.name for path in Path("out").glob("*.npy")) == ["a1.npy", "a2.npy"]


def test_a_zarr_store_is_read_from_a_url(capsys):
    zarr.save_array("memory://bucket/a.zarr", IMAGE)
    np.save("psf.npy", PSF)
    np.testing.assert_array_equal(restored("memory://bucket/a.zarr psf.npy"), nf.deconvolve(IMAGE, PSF).x)
    assert main(["deconvolve", "memory://bucket/a.zarr", "psf.npy", "-o", "memory://bucket/b.zarr"]) == 1
    assert "memory://bucket/b.zarr is remote" in capsys.readouterr().err


def test_messages_name_arguments_in_python_and_flags_on_the_command_line(capsys):
    np.save("in.npy", np.ones((20, 20, 3))), np.save("psf.npy", PSF)
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.npy"]) == 1 and "--axes YXC" in capsys.readouterr().err
    with pytest.raises(ValueError, match="axes='YXC'") as caught:
        nf.deconvolve(nf.io.read("in.npy"), PSF)
    assert "--" not in str(caught.value)
    assert nf.deconvolve(nf.io.read("in.npy", axes="YXC"), PSF).x.shape == (20, 20, 3)
    assert (
        "a psf from nnlsfast.psf"
        in nf.deconvolve(nf.io.read(ome_tiff({"AcquisitionMode": "MultiPhotonMicroscopy"}))).notes[1]
    )


@pytest.mark.slow
def test_every_real_file_is_restored_or_refused_in_one_line(shared, capsys):
    np.save("psf.npy", PSF)
    for path in sorted((shared / "data/formats").iterdir()):
        status = main(["deconvolve", str(path), "psf.npy", "-o", "out.npy", "-q", "--overwrite", "--iterations", "1"])
        errors = [line for line in capsys.readouterr().err.splitlines() if "error" in line]
        is_refused = path.name in ("blank.fits", "o4sp040b0_raw.fits", "two_channel_xz.lif")
        assert (status, len(errors)) == (is_refused, is_refused), (path, errors)
