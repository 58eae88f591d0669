"""Photometry at given places, and the labels of a segmentation."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import tifffile
from astropy.table import QTable, Table
from benchmarks import star_fields as fields

import nnlsfast as nf
from nnlsfast._cli import main

PSF = fields.psf()
FIELD = fields.isolated(41, 130, (30, 100))
Y, X = FIELD.places.T


def forced(image, sources):
    return nf.deconvolve(image, PSF, sources=sources, max_iter=0).sources


@pytest.mark.parametrize("kind", [pd.DataFrame, Table, dict, lambda one: QTable(one, units={"X": u.pix, "y": u.pix})])
def test_a_table_is_read_by_its_names(kind):
    np.testing.assert_array_equal(
        forced(FIELD.image, kind({"X": X, "mag": Y + 1, "y": Y})), forced(FIELD.image, FIELD.places)
    )


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.DataFrame({"row": Y, "column": X}), "columns row, column: name the positions"),
        (pd.DataFrame({"z": Y, "x": X}), "name the positions"),
        (QTable({"x": X * u.um, "y": Y * u.um}), "in um: pass positions in pixels"),
        (pd.DataFrame({"x": ["a"], "y": [1]}), "not numbers"),
        (Table({"x": np.ma.masked_greater(X, 50), "y": Y}), "sources"),
    ],
)
def test_a_table_that_is_ambiguous_is_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        forced(FIELD.image, table)


def test_a_table_of_several_frames_measures_each_star_in_each_row(rng):
    found = nf.deconvolve(rng.poisson([FIELD.mean] * 3), PSF, max_iter=0).sources
    table = forced(FIELD.image, found)
    assert len(table) == 3 * len(X) and table["flux"] == pytest.approx(found["flux"], rel=0.2)


def test_faint_sources_stay_at_their_places_and_have_no_bias():
    places = np.argwhere(np.ones((20, 20))) * 17 + 15.3
    field = fields.field(places, np.full(400, 2), 360, 42)
    table = forced(field.image, places)
    scores = (table["flux"] - field.fluxes) / table["flux_error"]
    assert np.mean(np.c_[table["y"], table["x"]] == places) > 0.99
    assert abs(scores.mean()) < 0.15 and scores.std() == pytest.approx(1, abs=0.15)


def test_neighbours_that_are_not_listed_are_fitted_and_drawn():
    field = fields.field(
        np.r_[FIELD.places, FIELD.places + np.array([3.0, 3.5])], [40] * len(X) + [200] * len(X), 130, 0
    )
    result = nf.deconvolve(field.image, PSF, sources=FIELD.places)
    assert np.abs((result.sources["flux"] - field.fluxes[: len(X)]) / result.sources["flux_error"]).max() < 3.5
    assert (result.x - result.extended).sum() == pytest.approx(field.fluxes.sum(), rel=0.01)


def test_a_place_in_a_hole_has_no_flux_and_a_flag():
    image = FIELD.image.copy()
    image[45:66, 45:66] = np.nan
    result = nf.deconvolve(image, PSF, sources=[[55, 55], FIELD.places[0]])
    assert result.sources["flags"].tolist() == [16, 0] and np.isfinite(result.x).all()
    assert np.isnan(result.sources[["flux", "flux_error", "snr"]][0].tolist()).all()
    assert result.sources["flux"][1] == pytest.approx(FIELD.fluxes[0], rel=0.1)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)
    tifffile.imwrite("in.tif", np.tile(FIELD.image, (2, 2, 1, 1)), imagej=True, metadata={"axes": "TCYX"})
    return lambda line: main(["deconvolve", "in.tif", "--psf", "psf.npy", "-o", "out.tif", "-q", *line.split()])


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--tile 70"])
@pytest.mark.parametrize("changes", [False, True])
def test_labels_count_the_spots_in_each_cell(command, flags, changes):
    cells = 10 * (np.arange(130)[:, None] // 56) + np.arange(130) // 80
    labels = cells + np.array([[0, 1000], [100, 1100]])[..., None, None] if changes else cells
    tifffile.imwrite("cells.tif", labels.astype("f4"), imagej=True, metadata={"axes": "TCYX"[-labels.ndim :]})
    assert command(f"--labels cells.tif --catalog t.csv --threshold 40 {flags}") == 0
    table = Table.read("t.csv")
    expected = cells[np.rint(table["y"]).astype(int), np.rint(table["x"]).astype(int)]
    assert len(table) > 20 and table["snr"].min() >= 40
    assert table["label"].tolist() == (expected + changes * np.take([0, 100, 1000, 1100], table["frame"])).tolist()


@pytest.mark.parametrize(
    ("labels", "flags", "cause"),
    [
        (np.ones((130, 130), int), "", "pass --catalog"),
        (np.ones((13, 13), int), "--catalog t.csv", "has shape"),
        (np.full((130, 130), 0.5), "--catalog t.csv", "not integers"),
    ],
)
def test_bad_labels(command, labels, flags, cause, capsys):
    np.save("cells.npy", labels)
    assert command(f"--labels cells.npy {flags}") == 1 and cause in capsys.readouterr().err
