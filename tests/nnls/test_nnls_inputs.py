"""The forms in which users hold their batches."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import nnlsfast as nf
from nnlsfast import nnls, nnls_batch

BANDS, PARTS = [f"band {k}" for k in range(9)], list("pqrs")


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-12, strict=True)


@pytest.fixture
def A(rng):
    return rng.random((9, 4))


@pytest.fixture
def B(rng):
    return rng.random((6, 5, 9))


def test_masked_samples_are_left_out(A, B, rng):
    hidden = rng.random(B.shape) < 0.2
    given = np.ma.array(np.where(hidden, -9999, B), mask=hidden)
    X, norms = nnls_batch(A, given)
    for k in np.ndindex(norms.shape):
        x, norm = scipy.optimize.nnls(A[~hidden[k]], B[k][~hidden[k]])
        close(np.r_[X[k], norms[k]], np.r_[x, norm])
        close(nnls(A, given[k])[0], x)
    close(nnls_batch(A, list(given[0]))[0], X[0])
    close(nnls_batch(A, dask.array.from_array(given, 2))[0].compute(), X)
    close(nnls_batch(A, np.moveaxis(given, -1, 1), axis=1)[0], np.moveaxis(X, -1, 1))


def test_bands_with_no_data(shared):
    case = np.load(shared / "cases" / "instruments" / "nodata_bands.npz")
    A, B = case["A"], np.ma.array(case["b"], mask=np.broadcast_to(case["bad"], case["b"].shape))
    for X, norms in (nnls_batch(A, B), zip(*(nnls(A, b) for b in B), strict=True)):
        assert np.abs(X - case["x"]).max() <= 1e-8 * case["x"].max() and norms == pytest.approx(case["rnorm"])


def test_weights_that_spoil_or_empty_one_problem(A, B):
    weights, expected = np.ones(B.shape), nnls_batch(A[1:], B[..., 1:], sum_to_one=True)[0]
    A[0], weights[..., 0], weights[1, 2, 3], weights[4, 4] = np.nan, 0, np.nan, 0
    close(nnls_batch(A, B, weights=weights[0, 0], sum_to_one=True)[0], expected)
    with pytest.warns(RuntimeWarning, match="1 of 30 .* NaN .* 1 of 30 .* no data"):
        X, _, details = nnls_batch(A, B, weights=weights, sum_to_one=True, full_output=True)
    expected[1, 2] = expected[4, 4] = np.nan
    close(X, expected)
    assert details.status[details.status > 0].tolist() == [1, 2]
    weights[2, 1, 5] = -1
    with pytest.raises(ValueError, match=r"element 5 of problem \(2, 1\)"):
        nnls_batch(A, B, weights=weights)


def test_one_weight_for_each_problem_scales_its_norm(A, B):
    weights, (X, norms) = 1 + B[..., :1], nnls_batch(A, B)
    found = nnls_batch(A, B, weights=weights)
    close(found[0], X)
    close(found[1], norms * np.sqrt(weights[..., 0]))


def test_frames_are_aligned_by_their_labels(A, B, rng):
    B, upper, weights = B[0], rng.random(4), rng.random((5, 9))
    expected = nnls_batch(A, B, bounds=(0, upper), weights=weights)[0]
    matrix, sides = pd.DataFrame(A, BANDS, PARTS).iloc[rng.permutation(9)], pd.DataFrame(B, list("vwxyz"), BANDS)
    bounds, weights = (0, pd.Series(upper, PARTS)[::-1]), pd.DataFrame(weights, list("vwxyz"), BANDS).iloc[::-1, ::-1]
    close(nnls_batch(matrix, sides, bounds=bounds, weights=weights)[0], expected)
    close(nnls_batch(matrix.convert_dtypes(), sides.convert_dtypes(), bounds=bounds, weights=weights)[0], expected)
    close(nnls_batch(matrix, sides.T, bounds=bounds, weights=weights.T, axis=0)[0], expected.T)
    close(nnls(matrix, sides.iloc[0], bounds=bounds, weights=weights.loc["v"])[0], expected[0])
    for b in (sides.iloc[0], sides.iloc[:1].T):
        close(nnls(matrix, b)[0], nnls(A, B[0])[0])
    close(nnls(pd.DataFrame(A), pd.Series(B[0])[::-1])[0], nnls(A, B[0])[0])
    close(nnls_batch(pd.DataFrame(A), sides)[0], nnls_batch(A, B)[0])
    for solve, others in ((nnls_batch, sides), (nnls, sides.iloc[0])):
        with pytest.raises(ValueError, match=r"labels of A and B differ.*'other'"):
            solve(matrix.rename({"band 3": "other"}), others)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_data_arrays_are_aligned_by_names_and_labels(A, B, rng, is_lazy):
    ridge, weights = rng.random(6), rng.random((5, 9))
    expected = nnls_batch(A, B, ridge=ridge[:, None, None], weights=weights)[0]
    matrix = xr.DataArray(A, {"band": BANDS, "part": PARTS})[::-1].T
    cube = xr.DataArray(B, {"y": np.arange(6.0), "x": np.arange(5.0), "band": BANDS}).transpose("band", ...)
    ridge = xr.DataArray(ridge, {"y": cube.y})[::-1]
    weights = xr.DataArray(weights, {"x": cube.x, "band": BANDS}).T[::-1]
    X = nnls_batch(matrix, cube.chunk(2) if is_lazy else cube, ridge=ridge, weights=weights)[0]
    close(np.asarray(X), np.moveaxis(expected, -1, 0))
    close(nnls_batch(xr.DataArray(A), xr.DataArray(B))[0], nnls_batch(A, B)[0])


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_axis_and_out(A, B, rng, axis, dtype, tmp_path):
    upper, l1 = rng.random((6, 5, 4)), rng.random(4)
    X, norms = nnls_batch(A, B, bounds=(0, upper), l1=l1)
    B, upper, X = (np.moveaxis(one, -1, axis).copy() for one in (B, upper, X))
    out = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", dtype, X.shape)
    found = nnls_batch(A, B, bounds=(0, upper), l1=l1, axis=axis, out=out)
    assert found[0] is out
    close(np.load(tmp_path / "x.npy"), X.astype(dtype))
    close(found[1], norms)
    np.testing.assert_allclose(nnls_batch(A, B, bounds=(0, upper), l1=l1, axis=axis, out=out, x0=out)[0], X, atol=1e-6)


def test_a_bank_and_a_rule_map_lazily(B, rng):
    bank, index = rng.random((3, 9, 4)), rng.integers(0, 3, (6, 5))
    options = {"ridge": nf.ChiSquare(1.05), "full_output": True, "bounds": (0, 2.0)}
    X, _, details = nnls_batch(bank[index], B, **options)
    lazy = nnls_batch(bank, dask.array.from_array(B, 2), index=index, **options)
    np.testing.assert_allclose(lazy[0].compute(), X, atol=1e-6)
    np.testing.assert_allclose(lazy[2].ridge.compute(), details.ridge, rtol=1e-5)


def test_scipys_arguments(A):
    b = A @ [1, 0, 2, 0]
    with pytest.warns(DeprecationWarning, match="atol"):
        assert nnls(A, b, 50, atol=1e-9)[1] == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": 1}, "bounds is not a pair"), ({"bounds": (1, [2, 2, 0, 2])}, "bounds .* element 2"),
        ({"bounds": (np.nan, 1)}, "bounds"), ({"bounds": (0, [1, 1])}, "bounds has shape"),
        ({"bounds": (-1, 1), "l1": 1}, "l1 applies to unknowns that may be negative"), ({"l1": -1}, "l1 is negative"),
        ({"bounds": (0, 0.2), "sum_to_one": True}, "summing to one"), ({"ridge": np.ones(5)}, r"ridge\[..., None\]"),
        ({"index": [0] * 5}, "index needs a bank"), ({"axis": 3}, "axis=3"),
        ({"out": np.ones(4)}, r"out .* \(6, 5, 4\)"),
    ],
)  # fmt: skip
def test_bad_input(A, B, keywords, message):
    with pytest.raises(ValueError, match=message):
        nnls_batch(A, B, **keywords)


def test_an_index_outside_the_bank_and_an_out_that_is_an_input(A, B):
    with pytest.raises(ValueError, match=r"index is outside A at problem \(0, 3\)"):
        nnls_batch([A, A], B, index=[0, 1, 0, 2, 0])
    with pytest.raises(ValueError, match="shares memory"):
        nnls_batch(A, B, out=B[..., :4])
