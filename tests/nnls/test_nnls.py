"""Plain NNLS against SciPy and the KKT conditions."""

import tracemalloc

import numba
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import nnlsfast as nf
from nnlsfast import nnls, nnls_batch
from nnlsfast._nnls.solvers import sparse

CASES = [
    "default_iteration_cap", "wide_float32", "false_zero_rnorm", "weighted_steps", "tiny_scale", "tiny_solution",
    "small_units_four_columns", "fortran_order_sum_row", "collinear_columns", "no_columns", "float32_pivot_cycle",
    "mel_filterbank", "sparse_zero_column", "zero_rhs",
]  # fmt: skip
KINDS = ["plain", "positive", "conditioned", "duplicates", "low rank", "zero columns", "exponentials", "integers"]


def first_of(batch):
    return batch[0][0], batch[1][0]


WAYS = {
    "single": nnls,
    "strided": lambda A, b: nnls(np.repeat(A, 2, 1)[:, ::2], np.repeat(b, 2)[::2]),
    "shared": lambda A, b: first_of(nnls_batch(A, [b, A @ np.ones(A.shape[1])])),
    "lanes": lambda A, b: first_of(nnls_batch(A, [b] * 9)),
    "lanes of stacks": lambda A, b: first_of(nnls_batch([A] * 9, b)),
    "stacked": lambda A, b: first_of(nnls_batch([A, A], b)),
    "warm": lambda A, b: nnls_batch(A, b, x0=np.full(A.shape[1], np.abs(b).max() / (np.abs(A).max(initial=0) or 1))),
    "csr": lambda A, b: nnls(scipy.sparse.csr_array(A), b),
}


def assert_optimal(A, b, x, rnorm):
    """The KKT conditions with unit columns, to within the rounding of forming `Ax - b`."""
    assert x.shape == A.shape[1:] and x.dtype == np.float64 and (x >= 0).all()
    lengths, size = (np.array([scipy.linalg.norm(column) or 1.0 for column in A.T]), scipy.linalg.norm(b) or 1.0)
    unit, z = A / lengths, x * lengths / size
    r = b / size - unit @ z
    rounding, pull = 2e-13 * (1 + z.sum()), unit.T @ r
    assert pull.max(initial=0) <= rounding + 1e-11 * np.linalg.norm(r)
    assert np.abs(pull[z > 0]).max(initial=0) <= rounding + 1e-11 * np.linalg.norm(r)
    assert rnorm / size == pytest.approx(np.linalg.norm(r), abs=rounding / 10)
    assert np.linalg.norm(r) <= 1 + 1e-12
    return np.linalg.norm(r), unit, b / size, rounding


def hard_problem(kind, rng, m, n):
    A = rng.normal(size=(m, n))
    match kind:
        case "positive":
            A = rng.random((m, n))
        case "conditioned":
            u, _, v = np.linalg.svd(A, full_matrices=False)
            A = u * np.geomspace(1, 10 ** -rng.uniform(2, 14), min(m, n)) @ v
        case "duplicates":
            A = A[:, rng.integers(0, n // 2 + 1, n) % n] * rng.choice([1, 1, -1, 3], n)
        case "low rank":
            A = A[:, : n // 3 + 1] @ rng.normal(size=(n // 3 + 1, n))
        case "zero columns":
            A *= rng.random(n) < 0.7
        case "exponentials":
            A = np.exp(-np.linspace(0, 5, m)[:, None] * np.geomspace(0.05, 20, n))
        case "integers":
            A = rng.integers(-1, 2, (m, n)).astype(float)
    b = A @ (rng.random(n) * (rng.random(n) < 0.4)) + rng.choice([0, 1e-9, 1e-3, 1]) * rng.normal(size=m)
    A = A * 10 ** rng.uniform(-8, 8, n) if rng.random() < 0.3 else A
    units = 10.0 ** rng.choice([(0, 0), (-150, -150), (150, 150), (-150, 100), (150, -100), (0, -150)])
    return A * units[0], b * units[1]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", CASES)
def test_recorded_cases(shared, name, way):
    case = dict(np.load(shared / "cases" / "nnls" / f"{name}.npz"))
    A, b = case["A"].copy(order="K"), case["b"].copy()
    x, rnorm = WAYS[way](A, b)
    tolerance = 1e-9 * case["rnorm"] + 1e-12 * np.linalg.norm(b.astype(float))
    np.testing.assert_equal((A, b), (case["A"], case["b"]))
    assert x.shape == A.shape[1:] and (x >= 0).all() and not x[~A.any(axis=0)].any()
    assert abs(np.linalg.norm(A.astype(float) @ x - b) - case["rnorm"]) <= tolerance
    assert abs(rnorm - case["rnorm"]) <= tolerance
    if "x" in case and name != "default_iteration_cap":
        assert np.abs(x - case["x"]).max(initial=0) <= 1e-8 * case["x"].max(initial=0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("way", ["single", "shared", "lanes", "lanes of stacks", "stacked", "warm", "csr"])
@pytest.mark.parametrize("kind", KINDS)
def test_hard_problems_meet_the_kkt_conditions_and_never_lose_to_scipy(kind, way, rng):
    for _ in range(150):
        A, b = hard_problem(kind, rng, *rng.integers(1, 45, 2))
        norm, unit, direction, rounding = assert_optimal(A, b, *WAYS[way](A, b))
        theirs = scipy.optimize.nnls(unit, direction, maxiter=10**5)[0]
        assert norm <= np.linalg.norm(unit @ theirs - direction) * (1 + 1e-9) + 5 * rounding + 1e-14 * theirs.sum()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(600, 260), (150, 500)])
def test_large_problems_meet_the_kkt_conditions(kind, shape, rng):
    for _ in range(4):
        A, b = hard_problem(kind, rng, *shape)
        assert_optimal(A, b, *nnls(A, b))


@pytest.mark.parametrize(("width", "in_use"), [(0.01, 5), (0.02, 500)])
def test_wide_problems_of_overlapping_peaks_reach_scipys_residual(width, in_use, rng):
    A = np.exp(-0.5 * ((np.linspace(0, 1, 50)[:, None] - np.linspace(0, 1, 500)) / width) ** 2)
    for _ in range(30):
        b = A[:, rng.choice(500, in_use, replace=False)] @ rng.random(in_use)
        b += 0.01 * b.max() * rng.normal(size=50)
        assert assert_optimal(A, b, *nnls(A, b))[0] <= scipy.optimize.nnls(A, b)[1] / np.linalg.norm(b) + 1e-12


def test_it_is_a_drop_in_for_scipy(rng):
    A, b = rng.random((12, 6)), rng.random(12)
    for arguments in [(A, b), (A.tolist(), b[:, None]), (A > 0.5, (9 * b).astype(">i2")), (A.astype(object), b)]:
        (x, rnorm), (expected, norm) = nnls(*arguments), scipy.optimize.nnls(*arguments)
        np.testing.assert_allclose(x, expected, atol=1e-12)
        assert type(rnorm) is float and rnorm == pytest.approx(norm)
    for function in (nnls, scipy.optimize.nnls):
        for arguments in [(b, b), (A, b[1:]), (A, A), (A * np.nan, b), (A, b * np.inf)]:
            with pytest.raises(ValueError, match=r"."):
                function(*arguments)
        with pytest.raises(RuntimeError, match="Maximum number of iterations"):
            function(A, A.sum(axis=1), maxiter=1)
    assert nnls(np.empty((0, 2)), [])[0].tolist() == [0, 0]
    with pytest.raises(OverflowError, match="rescale"):
        nnls(A * 1e-200, b * 1e200)


@pytest.mark.slow
def test_it_can_be_called_from_compiled_code(rng):
    @numba.njit
    def total_misfit(A, B):
        return sum([nnls(A, b)[1] for b in B])

    A, B = np.asfortranarray(rng.random((9, 4), np.float32)), rng.random((5, 9))
    assert total_misfit(A, B) == pytest.approx(sum(scipy.optimize.nnls(A, b)[1] for b in B))
    with pytest.raises(ValueError, match="non-finite"):
        total_misfit(A, B * np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("dense_entries", [2**25, 2**19, 0], ids=["dense", "Gram", "iterative"])
@pytest.mark.parametrize("name", ["well1033", "well1850", "illc1033", "illc1850"])
def test_harwell_boeing_problems(shared, name, dense_entries, monkeypatch):
    monkeypatch.setattr(sparse, "MAX_DENSE_ENTRIES", dense_entries)
    A, b = (scipy.io.mmread(shared / "data" / "sparse" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1"))
    x, rnorm = nnls(A, b)
    assert np.linalg.norm(A @ x - b[:, 0]) == pytest.approx(rnorm, rel=1e-12)
    assert rnorm == pytest.approx(scipy.optimize.nnls(A.toarray(), b)[1], rel=1e-9)


def test_operators_small_and_large(rng):
    A, b = rng.normal(size=(30, 9)), rng.normal(size=30)
    assert_optimal(A, b, *nnls(scipy.sparse.linalg.aslinearoperator(A), b))
    for shape in [(9, 8), (70, 60)]:
        blur, image = nf.Convolution(nf.psf.gaussian(0.6), shape), rng.normal(size=shape)
        x, rnorm = nnls(blur, image)
        assert np.abs(np.minimum(x, blur.T @ (blur @ x - image))).max() < 1e-9
        assert rnorm == pytest.approx(np.linalg.norm(blur @ x - image))


@pytest.mark.parametrize(
    ("stack", "cube"), [((), (7, 5)), ((5,), (7, 5)), ((7, 1), (5,)), ((3,), ()), ((), ()), ((), (0,))]
)
def test_leading_axes_broadcast(stack, cube, rng):
    A, B = rng.normal(size=(*stack, 8, 4)), np.asfortranarray(rng.normal(size=(*cube, 8)), np.float32)
    X, rnorm = nnls_batch(A, B)
    assert rnorm.shape == np.broadcast_shapes(stack, cube) and X.shape == (*rnorm.shape, 4)
    for index in np.ndindex(rnorm.shape):
        a, b = np.broadcast_to(A, (*rnorm.shape, 8, 4))[index], np.broadcast_to(B, (*rnorm.shape, 8))[index]
        assert_optimal(a, b.astype(float), X[index], rnorm[index])


@pytest.mark.parametrize("shape", [(30, 5), (8, 6), (4, 9)])
@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_weights_ridge_and_sum_to_one_meet_their_kkt_conditions(shape, each, ridge, sum_to_one, rng):
    A, B = rng.random(shape), rng.random((40, shape[0]))
    weights = rng.random(B.shape if each else shape[0])
    weights[..., 1], B[0] = 0, A[:, 2]
    spoilt = np.where(weights > 0, B, np.nan)
    X, rnorm = nnls_batch(A, spoilt, weights=weights, ridge=ridge, sum_to_one=sum_to_one)
    gradient = (weights * (X @ A.T - B)) @ A + ridge * X
    if sum_to_one:
        np.testing.assert_allclose(X.sum(axis=1), 1, rtol=1e-14)
        gradient -= np.sum(gradient * X, axis=1, keepdims=True)
    assert np.abs(np.minimum(X, gradient)).max() < 1e-11
    np.testing.assert_allclose(rnorm, np.sqrt(np.sum(weights * (X @ A.T - B) ** 2, axis=1)), atol=1e-12)


@pytest.mark.parametrize("keywords", [{}, {"sum_to_one": True}, {"weights": np.ones((900, 12))}])
def test_bad_rows_get_nan_alone_with_one_warning(keywords, rng):
    A, B = rng.random((12, 4)), rng.random((900, 12))
    B = np.ma.array(B)
    B[899, 0] = np.ma.masked
    expected = nnls_batch(A, B, workers=1, **keywords)[0]
    B[3, 0], B[500, 5], B[899] = np.nan, np.inf, np.ma.masked
    expected[[3, 500, 899]] = np.nan
    with pytest.warns(RuntimeWarning, match="2 of 900 .* NaN .* 1 of 900 .* no data") as caught:
        X, rnorm = nnls_batch(A, B, **keywords)
    assert len(caught) == 1 and np.flatnonzero(np.isnan(rnorm)).tolist() == [3, 500, 899]
    np.testing.assert_array_equal(X, expected)


def test_a_memory_map_is_walked_in_chunks(tmp_path, rng):
    A = rng.random((50, 3))
    np.save(tmp_path / "cube.npy", rng.integers(0, 999, (50, 600, 500), np.uint16))
    cube = np.moveaxis(np.load(tmp_path / "cube.npy", mmap_mode="r"), 0, -1)
    nnls_batch(A, cube[:1])
    tracemalloc.start()
    X, rnorm = nnls_batch(A, cube)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - X.nbytes - rnorm.nbytes < cube.nbytes / 2
    assert_optimal(A, cube[599, 123].astype(float), X[599, 123], rnorm[599, 123])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("A", np.ones(4)), ("A", np.full((4, 3), np.nan)), ("B", np.ones((4, 5))), ("B", np.ones(4) * 1j), ("B", 1.0),
        ("weights", -np.ones(4)), ("weights", np.ones((3, 4))), ("x0", np.ones(4)), ("ridge", -1), ("workers", 0),
    ],
)  # fmt: skip
def test_bad_batch_input(name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b.*: \w"):
        nnls_batch(**{"A": np.ones((4, 3)), "B": np.ones((2, 4)), name: value})
