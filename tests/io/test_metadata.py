"""Metadata that are easily misread: modes of a scanner, media, pyramids and tone curves."""

import struct
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import nnlsfast as nf
from nnlsfast.io import _czi, _files, _optics
from nnlsfast.io._tone_curves import gamma_of


def leica(shared, tmp_path, *changes):
    """A copy with other settings, each as long as the one that it replaces."""
    content = (shared / "data" / "formats" / "two_channel_xz.lif").read_bytes()
    for old, new in changes:
        assert old.encode("utf-16-le") in content
        content = content.replace(old.encode("utf-16-le"), new.encode("utf-16-le"))
    (tmp_path / "copy.lif").write_bytes(content)
    return nf.io.read(tmp_path / "copy.lif", part="xz")


def test_leicas_pinhole_is_in_each_channels_own_airy_units(shared, tmp_path):
    channels = leica(shared, tmp_path).header["optics"]["channels"]
    assert [one["pinhole"] for one in channels] == pytest.approx([0.90, 0.71], abs=0.01)
    assert {one["microscope"] for one in channels} == {"confocal"}


def test_leicas_sted_is_refused_by_name(shared, tmp_path):
    with pytest.raises(ValueError, match="STED microscopy"):
        nf.deconvolve(leica(shared, tmp_path, ('IsSTEDActive="0"', 'IsSTEDActive="1"')))


def test_leicas_infrared_laser_means_two_photons(shared, tmp_path):
    image = leica(shared, tmp_path, ('LaserLine="488"', 'LaserLine="920"'), ('LaserLine="552"', 'LaserLine="920"'))
    assert {(one["microscope"], one["excitation"]) for one in image.header["optics"]["channels"]} == {
        ("two-photon", 920)
    }


@pytest.mark.parametrize(("kind", "index"), [("two-photon", 1.33), ("light-sheet", 1.33), ("confocal", 1.0)])
def test_a_lens_of_low_aperture_is_in_its_usual_medium(kind, index):
    file = nf.io.Image(np.ones((9, 20, 20)), "ZYX", {axis: nf.io.Scale(200, "nm") for axis in "ZYX"})._stored()
    optics = {"microscope": kind, "aperture": 0.8, "wavelength": 520, "thickness": 2000}
    optics |= {"excitation": 920} if kind == "two-photon" else {}
    assert f"index {index:g}" in _optics.psfs_for(file, "image", 1, optics)[1][0]


def test_a_medium_that_names_no_index_leaves_that_of_the_lens(tmp_path):
    tifffile.imwrite(path := tmp_path / "in.ome.tif", np.ones((9, 9), "u2"))
    lens = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.25" Immersion="Oil"/></Instrument><Image'
    )
    settings = '<ObjectiveSettings ID="Objective:0" Medium="Other"/><Pixels'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image", lens).replace("<Pixels", settings).encode())
    assert _files.read(path).extras["optics"]["index"] == 1.515


@pytest.mark.slow
def test_an_airy_unit_is_the_objectives_in_any_sample():
    """Far from the axis, a point is seen only while its image lies within the pinhole."""
    size, lens = (10, 10), {"aperture": 1.49, "wavelength": 500, "shape": 501, "sample_index": 1.33}
    small, wide = (nf.psf.confocal(voxel_size=size, pinhole=k, excitation=500, **lens)[250, 250:] for k in (8, 20))
    passed = (small / small[0]) / (wide / wide[0])
    assert 10 * np.argmax(passed < 0.5) == pytest.approx(8 * 0.61 * 500 / 1.49, rel=0.03)


@pytest.mark.parametrize("pyramid_type", [0, 1])
def test_no_level_of_a_pyramid_covers_the_full_resolution(pyramid_type):
    def entry(scene, stored, kind):
        sizes = {"start": (scene, 0, 0), "shape": (1, 64, 64), "stored_shape": (1, stored, stored)}
        return SimpleNamespace(axes="SYX", mosaic_index=None, pyramid_type=kind, **sizes)

    entries = [entry(0, 64, 0), entry(0, 32, pyramid_type), entry(1, 32, 0), entry(1, 16, pyramid_type)]
    assert _czi.scenes(SimpleNamespace(subblock_directory=entries)) == [[entries[0]], [entries[2]]]


def profile_with(curve):
    profile = bytearray(imagecodecs.cms_profile("gray", gamma=2.0))
    struct.pack_into(">II", profile, profile.index(b"kTRC") + 4, len(profile), len(curve))
    struct.pack_into(">I", profile, 0, len(profile) + len(curve))
    return bytes(profile) + curve


def table(values):
    return struct.pack(">4s4xI", b"curv", len(values)) + np.rint(65535 * values).astype(">u2").tobytes()


def parametric(*numbers):
    return struct.pack(">4s4xH2x5i", b"para", 3, *(round(2**16 * one) for one in numbers))


RAMP = np.linspace(0, 1, 256)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (table(RAMP), None),
        (parametric(1, 1, 0, 1, 0), None),
        (table(RAMP**1.8), pytest.approx(1 / 1.8, rel=0.01)),
        (table(RAMP**2.2), pytest.approx(1 / 2.2, rel=0.01)),
        (parametric(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045), "sRGB"),
    ],
    ids=["identity", "linear", "1.8", "2.2", "sRGB"],
)
def test_a_tone_curve_is_judged_by_its_values(curve, expected):
    assert gamma_of(profile_with(curve)) == expected


@pytest.mark.parametrize(
    ("cards", "steps"),
    [
        ({"CDELT1": -2, "CDELT2": 3, "CDELT3": 0}, {"X": 2, "Y": 3}),
        ({"CD1_1": 3, "CD2_1": 4, "CD1_2": -8, "CD2_2": 6}, {"X": 5, "Y": 10}),
        ({"CDELT1": 2, "CDELT2": 3, "PC1_1": 0, "PC1_2": 1, "PC2_1": -1, "PC2_2": 0}, {"X": 3, "Y": 2}),
        ({"CDELT1": 2, "CDELT2": "unknown", "CDELT3": 7}, {"X": 2, "Z": 7}),
        ({"CD1_1": 1, "CD1_2": 1}, {}),
        ({"CD1_1": 0, "CD2_2": 0}, {}),
    ],
)
def test_the_steps_of_a_wcs_are_the_lengths_of_its_columns(cards, steps, tmp_path):
    header = fits.Header({**cards, "CTYPE3": "Z", **{f"CUNIT{k}": "um" for k in (1, 2, 3)}})
    fits.writeto(path := tmp_path / "in.fits", np.ones((2, 5, 6)), header)
    assert {axis: scale.step for axis, scale in nf.io.read(path).scales.items()} == pytest.approx(steps)


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX"])
def test_ome_keeps_any_text_and_the_place_of_each_plane(axes, tmp_path):
    text = "größe {0} <a&amp;b> 'q' \"x\""
    planes = [{"TheZ": "1", "TheC": "0", "PositionZ": "4.5"}, {"TheZ": "9", "TheC": "0", "PositionZ": "7"}]
    header = {"name": f"{text}\x01", "notes": text, "channels": [{"Name": text}], "planes": planes}
    nf.io.write(path := tmp_path / "a.ome.tif", nf.io.Image(np.ones((2, 2, 5, 6), "f4"), axes, header=header))
    image = tifffile.xml2dict(tifffile.tiffcomment(path))["OME"]["Image"]
    assert (image["Name"], image["Description"].splitlines()[0]) == (f"{text}\ufffd", text)
    assert [one.get("Name") for one in image["Pixels"]["Channel"]] == [text, None]
    placed = [(one["TheZ"], one["TheC"], one["PositionZ"]) for one in image["Pixels"]["Plane"] if "PositionZ" in one]
    assert placed == [(1, 0, 4.5)]
