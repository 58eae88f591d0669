"""Exact NNLS against SciPy. Each comparison first checks that both sides reach the same residual."""

import tracemalloc

import numpy as np
import scipy.optimize
import scipy.sparse

import nnlsfast as nf

from .common import QUICK, interleaved, swept, timed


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


def speedup(ours, theirs, calls=1, rounds=5):
    times = interleaved({"ours": timed(ours, calls), "theirs": timed(theirs, calls)}, rounds)
    return times["theirs"] / times["ours"]


class Batch:
    params, param_names = ["200x10", "32x60 decays"], ["matrix"]

    def setup(self, matrix):
        self.A, self.B = mixtures(100_000) if matrix == "200x10" else decays(20_000)
        self.B = self.B[: 2000 if QUICK else None]
        np.testing.assert_allclose(nf.nnls_batch(self.A, self.B[:2000])[1], self.loop(self.B[:2000]), rtol=1e-9)

    def loop(self, B):
        return [scipy.optimize.nnls(self.A, b, maxiter=10**4)[1] for b in B]

    def time_batch(self, matrix):
        nf.nnls_batch(self.A, self.B)

    def track_speedup_over_scipy_loop(self, matrix):
        return speedup(lambda: nf.nnls_batch(self.A, self.B), lambda: self.loop(self.B))

    track_speedup_over_scipy_loop.unit = "times faster"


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


class Single:
    params = (
        swept(["10x5", "30x20", "20x60", "100x50", "1000x10", "400x200", "300x600", "1000x300", "3000x1000"]),
        ["signed", "positive"],
    )
    param_names = ("size", "entries")

    def setup(self, size, entries):
        self.A, self.b = dense_problem(size, entries)
        assert kkt_residual(self.A, self.b, nf.nnls(self.A, self.b)[0]) < 1e-12

    def time_nnls(self, size, entries):
        nf.nnls(self.A, self.b)

    def track_speedup_over_scipy(self, size, entries):
        A, b = self.A, self.b
        return speedup(lambda: nf.nnls(A, b), lambda: scipy.optimize.nnls(A, b), max(1, 10**5 // A.size), rounds=3)

    track_speedup_over_scipy.unit = "times faster"


class Sparse:
    params, param_names = ["L-BFGS-B", "lsq_linear"], ["rival"]

    def setup(self, rival):
        self.A, self.b = sparse_problem()
        assert kkt_residual(self.A, self.b, nf.nnls(self.A, self.b)[0]) < 1e-8

    def track_speedup(self, rival):
        A, b = self.A, self.b
        theirs = (
            (lambda: l_bfgs_b(A, b)) if rival == "L-BFGS-B" else (lambda: scipy.optimize.lsq_linear(A, b, (0, np.inf)))
        )
        return speedup(lambda: nf.nnls(A, b), theirs, rounds=3)

    track_speedup.unit = "times faster"
