"""Exact NNLS against SciPy. Each comparison first checks that both sides reach the same residual."""

import functools
import importlib.util
import tracemalloc

import numpy as np
import scipy.optimize
import scipy.sparse

import nnlsfast as nf

from .common import QUICK, SHARED, interleaved, swept, timed


def mixtures(count, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.random((200, 10))
    return A, (rng.random((count, 10)) * (rng.random((count, 10)) < 0.6)) @ A.T + rng.normal(0, 0.05, (count, 200))


def decays(count):
    """32 echoes, and 60 relaxation times of which each signal has two."""
    rng, echoes = np.random.default_rng(0), 10.0 * np.arange(1, 33)
    short, long = rng.uniform(15, 40, (count, 1)), rng.uniform(60, 120, (count, 1))
    signals = 0.2 * np.exp(-echoes / short) + 0.8 * np.exp(-echoes / long) + rng.normal(0, 0.005, (count, 32))
    return np.exp(-echoes[:, None] / np.geomspace(10, 2000, 60)), signals


def dense_problem(size, entries="signed"):
    rng, (m, n) = np.random.default_rng(0), map(int, size.split("x"))
    A = rng.normal(size=(m, n)) if entries == "signed" else rng.random((m, n))
    return A, A @ (rng.random(n) * (rng.random(n) < 0.5)) + rng.normal(size=m)


def sparse_problem():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((20000, 5000), density=0.002, format="csc", rng=rng)
    return A, A @ (rng.random(5000) * (rng.random(5000) < 0.5)) + rng.normal(0, 0.1, 20000)


def kkt_residual(A, b, x):
    gradient = A.T @ (A @ x - b)
    return np.abs(np.where(x > 0, gradient, np.minimum(gradient, 0))).max() / np.abs(A.T @ b).max()


def l_bfgs_b(A, b):
    def objective(x):
        residual = A @ x - b
        return residual @ residual / 2, A.T @ residual

    settings = {"ftol": 0, "gtol": 1e-8 * np.abs(A.T @ b).max(), "maxiter": 10**4}
    bounds = scipy.optimize.Bounds(0, np.inf)
    return scipy.optimize.minimize(
        objective, np.zeros(A.shape[1]), jac=True, bounds=bounds, method="L-BFGS-B", options=settings
    ).x


def ratio(ours, theirs, calls=1, rounds=5):
    times = interleaved({"ours": timed(ours, calls), "theirs": timed(theirs, calls)}, rounds)
    return times["ours"] / times["theirs"]


def batch_form(form):
    """`A`, `B` and the keywords."""
    rng = np.random.default_rng(1)
    if form in ("decays", "chi-square"):
        return *decays(200 if QUICK else 20_000), {"ridge": nf.ChiSquare(1.02)} if form == "chi-square" else {}
    if form == "weights":
        A, count = rng.random((64, 30)), 200 if QUICK else 20_000
        B = (rng.random((count, 30)) * (rng.random((count, 30)) < 0.5)) @ A.T + rng.normal(0, 0.05, (count, 64))
        return A, B, {"weights": rng.uniform(0.5, 1.5, B.shape)}
    if form in ("float32", "uint16"):
        A, B = mixtures(2000 if QUICK else 100_000)
        return A, (1000 * B.clip(0)).astype(form), {}
    if form in ("100x30", "200x60"):
        A, count = rng.random(tuple(map(int, form.split("x")))), 200 if QUICK else 20_000
        X = rng.random((count, A.shape[1])) * (rng.random((count, A.shape[1])) < 0.5)
        return A, X @ A.T + rng.normal(0, 0.05, (count, len(A))), {}
    if form in ("poisson", "five unknowns"):
        A, count = rng.random((96, 86)) ** 3, 100 if QUICK else 2000
        B = rng.poisson(300 * (rng.random((count, 86)) * (rng.random((count, 86)) < 0.08)) @ A.T + 1)
        return A, B, {"noise": "poisson"} if form == "poisson" else {"max_nonzero": 5}
    keywords = {"boxes": {"bounds": (0, 0.5)}, "sum to one": {"sum_to_one": True}, "l1": {"l1": 0.5}}
    return *mixtures(2000 if QUICK else 100_000), keywords.get(form, {})


def scipy_loop(A, B, bounds=None, weights=None):
    if bounds:
        return [np.linalg.norm(scipy.optimize.lsq_linear(A, b, bounds, method="bvls").fun) for b in B]
    if weights is not None:
        return [scipy.optimize.nnls(A * r[:, None], b * r)[1] for b, r in zip(B, np.sqrt(weights), strict=False)]
    return [scipy.optimize.nnls(A, b, maxiter=10**4)[1] for b in B]


class Batch:
    FORMS = ["200x10", "uint16", "200x60", "decays", "weights", "boxes", "sum to one", "l1"]
    params, param_names = swept([*FORMS, "chi-square", "poisson", "five unknowns"]), ["form"]
    regress = True

    def setup(self, form):
        self.A, self.B, self.keywords = batch_form(form)
        self.time_batch(form)

    def time_batch(self, form):
        nf.nnls_batch(self.A, self.B, **self.keywords)


class BatchOverSciPy:
    """The loop runs on a twentieth of the problems. A model is compared with our own plain batch."""

    MODELS = ["chi-square", "poisson", "five unknowns"]
    params = swept(["200x10", "float32", "uint16", "100x30", "200x60", "decays", "weights", "boxes", *MODELS])
    param_names = ["form"]

    def track_time_over(self, form):
        A, B, keywords = batch_form(form)
        ours, some = functools.partial(nf.nnls_batch, A, B, **keywords), B[: len(B) // 20]
        norms = ours()[1]
        if form in self.MODELS:
            return ratio(ours, lambda: nf.nnls_batch(A, B))
        np.testing.assert_allclose(norms[: len(some)], scipy_loop(A, some, **keywords), rtol=1e-9)
        return ratio(ours, lambda: scipy_loop(A, some, **keywords), rounds=9) / 20

    track_time_over.unit = "ratio"


class BatchOverSpams:
    params, param_names = ["200x10", "l1 on Jasper Ridge"], ["form"]

    def setup(self, form):
        scene = SHARED / "data" / "spectra" / "jasper_ridge.npz"
        if not (importlib.util.find_spec("spams") and scene.exists()):
            raise NotImplementedError("SPAMS or the data are missing")
        self.A, self.B, self.l1 = *batch_form("200x10")[:2], 0.0
        if form != "200x10":
            scene = np.load(scene)
            self.A, self.B, self.l1 = scene["endmembers"], np.ascontiguousarray(scene["Y"].T / scene["max_value"]), 0.05

    def track_time_over(self, form):
        import spams

        ours = functools.partial(nf.nnls_batch, self.A, self.B, l1=self.l1)
        theirs = functools.partial(
            spams.lasso, self.B.T, D=np.asfortranarray(self.A), lambda1=self.l1, pos=True, mode=2
        )
        np.testing.assert_allclose(ours()[0], theirs().toarray().T, atol=1e-6)
        return ratio(ours, theirs, rounds=9)

    track_time_over.unit = "ratio"


class BatchMemory:
    params, param_names = [10_000, 100_000], ["problems"]

    def track_bytes_beyond_input_and_output(self, problems):
        A, B = mixtures(problems)
        B = B.astype(np.float32)
        nf.nnls_batch(A, B[:9])
        tracemalloc.start()
        X, rnorm = nf.nnls_batch(A, B)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - X.nbytes - rnorm.nbytes

    track_bytes_beyond_input_and_output.unit = "bytes"


class OneProblem:
    params, param_names, regress = swept(["10x5", "100x50", "300x600", "1000x300", "sparse"]), ["size"], True

    def setup(self, size):
        self.A, self.b = sparse_problem() if size == "sparse" else dense_problem(size)
        self.time_nnls(size)

    def time_nnls(self, size):
        nf.nnls(self.A, self.b)


class Single:
    params = (
        swept(["10x5", "30x20", "20x60", "100x50", "1000x10", "400x200", "300x600", "1000x300", "3000x1000"]),
        ["signed", "positive"],
    )
    param_names = ("size", "entries")

    def setup(self, size, entries):
        self.A, self.b = dense_problem(size, entries)
        assert kkt_residual(self.A, self.b, nf.nnls(self.A, self.b)[0]) < 1e-12

    def track_time_over_scipy(self, size, entries):
        A, b = self.A, self.b
        return ratio(lambda: nf.nnls(A, b), lambda: scipy.optimize.nnls(A, b), max(1, 10**5 // A.size), rounds=3)

    track_time_over_scipy.unit = "ratio"


class Sparse:
    params, param_names = ["L-BFGS-B", "lsq_linear"], ["rival"]

    def setup(self, rival):
        self.A, self.b = sparse_problem()
        assert kkt_residual(self.A, self.b, nf.nnls(self.A, self.b)[0]) < 1e-8

    def track_time_over(self, rival):
        A, b = self.A, self.b
        theirs = (
            (lambda: l_bfgs_b(A, b)) if rival == "L-BFGS-B" else (lambda: scipy.optimize.lsq_linear(A, b, (0, np.inf)))
        )
        return ratio(lambda: nf.nnls(A, b), theirs, rounds=3)

    track_time_over.unit = "ratio"


class Prepared:
    """`NNLS.solve` at 20x5, over SciPy's plain call or its loop."""

    params, param_names = (swept(["plain", "ridge", "bounds", "total"]), [1, 10]), ["option", "problems"]

    def track_time_over_scipy(self, option, problems):
        rng, values = np.random.default_rng(0), {"ridge": 1e-3, "bounds": (0, 2.0), "total": 2.0}
        A, B = rng.random((20, 5)), rng.random((problems, 20))
        solver, sides = nf.NNLS(A, **{k: v for k, v in values.items() if k == option}), B if problems > 1 else B[0]
        return ratio(lambda: solver.solve(sides), lambda: [scipy.optimize.nnls(A, b) for b in B], 1000)

    track_time_over_scipy.unit = "ratio"


class PreparedCall:
    params, param_names, regress = swept([1, 10]), ["problems"], True

    def setup(self, problems):
        rng = np.random.default_rng(0)
        self.solver, self.B = nf.NNLS(rng.random((20, 5)), ridge=1e-3), rng.random((problems, 20)).squeeze()

    def time_solve(self, problems):
        self.solver.solve(self.B)


class CoherentColumns:
    """Overlapping peaks, on which block pivoting makes no progress."""

    params, param_names = swept(["200x100", "1000x400"]), ["size"]

    def track_time_over_scipy(self, size):
        rng, (m, n) = np.random.default_rng(0), map(int, size.split("x"))
        A = np.exp(-np.square((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) * n / 6))
        b = A @ (rng.random(n) < 0.1) + rng.normal(0, 0.01, m)
        return ratio(lambda: nf.nnls(A, b), lambda: scipy.optimize.nnls(A, b, maxiter=100 * n))

    track_time_over_scipy.unit = "ratio"


class SmoothOverRootSearch:
    """Second differences under `ChiSquare` at 32x40, over Brent's method around SciPy on a fiftieth of the problems."""

    def track_time_over(self):
        A, B = decays(100 if QUICK else 5000)
        A, L = A[:, :40], np.diff(np.eye(40), 2, axis=0)

        def search(b):
            def excess(u):
                x = scipy.optimize.nnls(np.vstack([A, np.exp(u / 2) * L]), np.pad(b, (0, 38)), maxiter=10**4)[0]
                return np.sum(np.square(A @ x - b)) - goal

            goal = 1.02 * scipy.optimize.nnls(A, b, maxiter=10**4)[1] ** 2
            return scipy.optimize.brentq(excess, -30, 15, xtol=1e-6)

        ours = functools.partial(nf.nnls_batch, A, B, ridge=nf.ChiSquare(1.02), ridge_matrix=L)
        return ratio(ours, lambda: [search(b) for b in B[::50]], rounds=3) / 50

    track_time_over.unit = "ratio"


class RidgeOverStacking:
    params, param_names = swept(["200x10", "1000x500"]), ["size"]

    def track_time_over(self, size):
        A, b = dense_problem(size, "positive")
        stacked = np.vstack([A, 0.1 * np.eye(A.shape[1])]), np.pad(b, (0, A.shape[1]))
        return ratio(lambda: nf.nnls(A, b, ridge=0.01), lambda: nf.nnls(*stacked), max(1, 10**6 // A.size))

    track_time_over.unit = "ratio"


class Models:
    """Each over the plain fit of the same batch."""

    params, param_names = swept(["poisson", "smooth", "interval", "few unknowns"]), ["model"]

    def track_time_over_the_plain_fit(self, model):
        A, B = decays(100 if QUICK else 5000)
        smooth = {"ridge": nf.ChiSquare(1.02), "ridge_matrix": np.diff(np.eye(60), 2, axis=0)}
        counts = np.random.default_rng(0).poisson(1e4 * B.clip(0))
        calls = {
            "poisson": lambda: nf.nnls_batch(A, counts, noise="poisson"),
            "smooth": lambda: nf.nnls_batch(A, B, **smooth),
            "interval": lambda: nf.NNLS(A).interval(B, np.arange(60) < 15, 0.005),
            "few unknowns": lambda: nf.nnls_batch(A, B, max_nonzero=2),
        }
        return ratio(calls[model], lambda: nf.nnls_batch(A, B), rounds=3)

    track_time_over_the_plain_fit.unit = "ratio"
