"""Tables of positions and of sources, lengths in flags, and the record in an output."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import nnlsfast as nf
from nnlsfast._cli import main
from nnlsfast.io._positions import read_places

PSF = nf.psf.gaussian(1.5)
SCENE = np.pad([[3e4]], [(10, 53), (50, 13)])
IMAGE = nf.problems.poisson_noise(nf.Convolution(PSF, SCENE.shape) @ SCENE + 40).astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    np.save("in.npy", IMAGE)


def catalogue(image, ending="ecsv", flags=""):
    assert main(f"deconvolve {image} psf.npy -o out.fits --catalog t.{ending} -q --overwrite {flags}".split()) == 0
    return Table.read(f"t.{ending}")


def with_wcs(first, second, centre):
    cards = {"CTYPE1": first, "CTYPE2": second, "CRVAL1": centre[0], "CRVAL2": centre[1], "RADESYS": "ICRS"}
    fits.writeto("in.fits", IMAGE, fits.Header(cards | {"CRPIX1": 1, "CRPIX2": 1, "CDELT1": 1e-4, "CDELT2": 1e-4}))
    return "in.fits"


@pytest.mark.parametrize(
    ("first", "second", "frame"),
    [("RA---CAR", "DEC--CAR", "icrs"), ("DEC--CAR", "RA---CAR", "icrs"), ("GLAT-CAR", "GLON-CAR", "galactic")],
)
def test_sky_positions_follow_the_order_of_the_headers_axes(first, second, frame):
    order = -1 if first[:3] in ("DEC", "GLA") else 1
    centre = np.array([150.0, 0.0])[::order]
    (row,) = catalogue(with_wcs(first, second, centre))
    expected = SkyCoord(*(centre + np.array([50e-4, 10e-4]))[::order], unit="deg", frame=frame).icrs
    assert (row["ra"], row["dec"]) == pytest.approx((expected.ra.deg, expected.dec.deg), abs=1e-5)


@pytest.mark.parametrize("axes", [("ELON-TAN", "ELAT-TAN"), ("MALN-TAN", "MALT-TAN"), ("HPLN-TAN", "HPLT-TAN")])
def test_other_coordinates_are_not_called_ra_and_dec(axes, capsys):
    table = catalogue(with_wcs(*axes, (150.0, 2.0)))
    assert len(table) == 1 and "ra" not in table.colnames and axes[0] in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_a_table_says_where_it_counts_from_and_how_it_was_made(ending):
    table = catalogue("in.npy", ending)
    assert "counted from 0" in table["x"].description
    assert json.loads(table.meta["NNLSFAST"])["command"].startswith("nnlsfast deconvolve in.npy")


def test_the_depth_of_an_xz_scan_is_z_and_can_be_passed_back():
    scales = {"Z": nf.io.Scale(0.3, "um"), "X": nf.io.Scale(0.1, "um")}
    nf.io.write("in.fits", nf.io.Image(IMAGE, "ZX", scales))
    (row,) = table = catalogue("in.fits", "csv", "--axes ZX --voxel-size 300 100")
    assert "y" not in table.colnames and (row["z_um"], row["x_um"]) == pytest.approx((3, 5), abs=0.01)
    np.testing.assert_allclose(read_places(Path("t.csv")), [[10, 50]], atol=0.05)


@pytest.mark.parametrize(
    "content",
    [
        "y,x\n10,50.5\n2.25,3".encode("utf-8-sig"),
        b"x;y\r\n50,5;10\r\n3;2,25\r\n;\r\n",
        b"x\ty\n50.5\t10\n3\t2.25",
        b'"Spots, of May",,\n,,\nname,X (px),Y (px)\na,50.5,10\n# no more\nb,3,2.25\n,,\n,,\n',
        "name,x,y\n\xb5 \xe9,50.5,10\nb,3,2.25".encode("cp1252"),
        b'sep=,\nx, y\n"50,5", 10\n3, "2,25"',
        b"# x,y\n50.5,10\n3,2.25",
        b" ,Label,X,Y\n1,,50.5,10\n2,,3,2.25\n3,Mean,26.75,6.125\n4,SD,33.6,5.5",
    ],
)
def test_positions_as_spreadsheets_save_them(content):
    Path("p.csv").write_bytes(content)
    np.testing.assert_array_equal(read_places(Path("p.csv")), [[10, 50.5], [2.25, 3]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"x [nm],y [nm]\n1300,2600", "in nm"),
        (b"x,y\n50,5,10,5", "more cells than headings in line 2"),
        (b'x,y\n"1,250",10', "decimals or thousands"),
        (b"x,y\n1,2\nmean,3", "'mean' in line 3"),
        (b"x,y\n1,", "y = '' in line 2"),
        (b"x,y,x\n1,2,3", "two columns"),
        (b"row,column\n1,2", "no column named x"),
        ("x\ty\n1\t2".encode("utf-16"), "UTF-16"),
    ],
)
def test_positions_that_are_in_doubt_are_refused_with_the_cause(content, cause):
    Path("p.csv").write_bytes(content)
    with pytest.raises(ValueError, match=re.escape(cause)):
        read_places(Path("p.csv"))


def test_positions_in_another_unit_are_refused():
    Table({"X": [1.3], "Y": [2.6]}, units={"X": "um", "Y": "um"}).write("p.ecsv")
    with pytest.raises(ValueError, match="in um"):
        read_places(Path("p.ecsv"))


@pytest.mark.parametrize("command", ["deconvolve in.npy", "psf widefield"])
def test_micrometres_by_habit_are_refused_with_a_remedy_that_works(command, capsys):
    for flags in ("--wavelength 0.461 --voxel-size 130 130", "--wavelength 461 --voxel-size 0.13 0.13"):
        with pytest.raises(SystemExit, match="2"):
            main(f"{command} --aperture 1.4 {flags} -o out.fits".split())
        assert re.search(r"write 0\.\d+um if", capsys.readouterr().err)
    assert main(f"{command} --aperture 1.4 --wavelength 0.461um --voxel-size 0.13µm 130 -o out.fits".split()) == 0
    assert [one.converted("nm") for one in nf.io.read("out.fits").scales.values()] == pytest.approx([130, 130])


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["psf.npy", "--psf psf.npy", "--psf estimate", ""])
def test_a_voxel_size_calibrates_the_outputs_under_any_psf(psf):
    np.save("in.npy", nf.problems.poisson_noise(nf.problems.observe(900 * nf.problems.cells() + 20, PSF)[0]))
    assert main(f"deconvolve in.npy {psf} --voxel-size 130 130 -o out.ome.tif --catalog t.csv -q".split()) == 0
    assert nf.io.read("out.ome.tif").scales["X"] == (130, "nm") and "x_um" in Table.read("t.csv").colnames


def test_the_record_is_enough_for_a_methods_section():
    assert main(["deconvolve", "in.npy", "psf.npy", "-o", "out.fits", "--electrons-per-count", "1.1", "-q"]) == 0
    record = json.loads(fits.getheader("out.fits")["NNLSFAST"])
    assert record["command"] == "nnlsfast deconvolve in.npy psf.npy -o out.fits --electrons-per-count 1.1 -q"
    assert record["method"] == "penalised likelihood" and "gain" not in record["estimates"]
    assert record["estimates"]["electrons_per_count"] == pytest.approx(1.1)
    digest = hashlib.sha256(Path("psf.npy").read_bytes()).hexdigest()[:16]
    for words in (nf.__version__, "MacKay 1992", f"psf.npy (SHA-256 {digest})", "1.1 electrons", record["command"]):
        assert words in record["description"]
    assert (
        main(
            [
                "deconvolve",
                "in.npy",
                "--aperture",
                "1.4",
                "--wavelength",
                "520",
                "--voxel-size",
                "55",
                "55",
                "-o",
                "lens.fits",
                "-q",
            ]
        )
        == 0
    )
    description = json.loads(fits.getheader("lens.fits")["NNLSFAST"])["description"]
    assert "wavelength 520 nm" in description and "Richards and Wolf 1959" in description
