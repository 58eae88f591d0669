"""What users stored with an earlier release opens, and its unfinished tiled runs resume."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from reference import relative_error

import nnlsfast as nf

PICKLES, PLANS, STORES = (Path(__file__).with_name(name) for name in ("pickles", "plans", "stores"))
# Of the peak. Format 1 repeats its steps exactly. Format 2 ran until it had settled, and rounding moves that point.
TOLERANCES = {"format-1": 1e-4, "format-2": 2e-2, "format-2-sgp": 1e-3, "format-3": 1e-3}
TOLERANCES |= {"format-3-plan": 1e-3, "format-4": 1e-3}
STARS = {"format-3": [(10, 11), (37, 36)], "format-3-plan": [(12, 14), (36, 35)]}


def test_what_release_0_1_pickled_opens():
    stored = pickle.loads(PICKLES.joinpath("0.1.0.pickle").read_bytes())
    result, x = stored["result"], stored["x"]
    np.testing.assert_array_equal([frame.x for frame in result.frames], x)
    assert "nit: 5" in repr(result)
    assert result.plot().axes[0].images[0].get_array().shape == x.shape[1:]
    fresh = nf.Convolution(stored["psf"], x.shape[1:], boundary="free", center=(1, 2))
    np.testing.assert_array_equal(stored["operator"].T @ x[0], fresh.T @ x[0])
    assert stored["others"][:4] == [nf.L1(1.0), nf.Tikhonov(2.0), nf.EdgePreserving(1.0, 2.0), nf.GCV()]


@pytest.mark.parametrize("name", ["series", "views"])
def test_what_16bdfbd_pickled_opens_whole(name):
    stored = pickle.loads(PICKLES.joinpath("16bdfbd.pickle").read_bytes())
    result, expected = stored[name], stored["expected"][name]
    np.testing.assert_equal({field: getattr(result, field) for field in expected}, expected)
    assert (result.plan, result.chi2, result.background) == (None, None, 0.0) and "auto" in repr(result)
    result.plot()


def assert_holds(plan, text):
    """The plan has each value that the JSON has."""
    stored = json.loads(text)
    del stored["schema"]

    def compare(now, stored):
        for name in ("channels", "views"):
            for pair in zip(now[name], stored.pop(name), strict=True):
                compare(*pair)
        assert {name: now[name] for name in stored} == stored

    compare(json.loads(plan.to_json()), stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "views"])
def test_what_1bbb51d_pickled_opens_whole(name):
    stored = pickle.loads(PICKLES.joinpath("1bbb51d.pickle").read_bytes())
    result, expected = stored[name], stored["expected"][name]
    for field in ("model", "residual"):  # they are computed when they are read
        np.testing.assert_allclose(getattr(result, field), expected.pop(field), atol=1e-5 * expected["x"].max())
    np.testing.assert_equal({field: getattr(result, field) for field in expected}, expected)
    assert_holds(result.plan, stored["plans"][name])
    assert result.notes == () and "auto" in repr(result)
    result.plot()


@pytest.mark.parametrize("path", sorted(PLANS.iterdir()), ids=lambda path: path.name)
def test_plan_of_every_released_schema_loads_whole(path):
    plan = nf.Plan.from_json(path.read_text())
    assert_holds(plan, path.read_text())
    assert len(plan.channels) == 2


@pytest.mark.parametrize("store", sorted(STORES.iterdir()), ids=lambda path: path.name)
def test_unfinished_run_of_every_released_format_resumes(store, tmp_path):
    with zipfile.ZipFile(store) as archive:
        archive.extractall(tmp_path)
    image, psf, expected = (np.load(tmp_path / f"{name}.npy") for name in ("image", "psf", "expected"))
    before = zarr.open(tmp_path / "run.zarr")[:]
    keywords = {"stop": None, "max_iter": 8, "background": "auto"} if "sgp" in store.stem else {}
    if "plan" in store.stem:
        keywords = {"plan": nf.Plan.from_json((tmp_path / "plan.json").read_text())}
    resumed = nf.deconvolve_tiled(image, psf, out=tmp_path / "run.zarr", **keywords).compute()
    is_done = np.isfinite(before)
    assert 0.4 < is_done.mean() < 0.9
    np.testing.assert_array_equal(resumed[is_done], before[is_done])
    if stars := STARS.get(store.stem):
        # The first was listed before. The second is fitted today, within a hundredth of a pixel of that release's fit.
        table, star = nf.tiled_sources(tmp_path / "run.zarr"), tuple(slice(k - 1, k + 2) for k in stars[1])
        assert table["flux"] == pytest.approx([2e5, 2e5], rel=0.03)
        assert (table["snr"] == table["flux"] / table["flux_error"]).all()
        assert np.c_[table["y"], table["x"]] == pytest.approx(np.array(stars), abs=0.02)
        assert resumed[star].sum() == pytest.approx(expected[star].sum(), rel=0.005)
        resumed[star] = expected[star]
    assert relative_error(resumed, expected) < TOLERANCES[store.stem] / 2
    np.testing.assert_allclose(resumed, expected, atol=TOLERANCES[store.stem] * expected.max())
