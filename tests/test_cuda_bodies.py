"""The kernels' bodies run as CUDA grids, in Numba's simulator, and give the CPU's iterates."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from numba import cuda
import nnlsfast as nf
from nnlsfast._backend.cpu import CpuBackend
from nnlsfast._backend.cuda_grid import grid_function

def run_as_grid(self, kernel, *operands):
    real, count = self.dtype.type, kernel.sums + kernel.maxima
    operands = tuple(real(v) if isinstance(v, float) else v for v in operands)
    partials = np.zeros((3, 4))
    scratch = (partials, np.zeros(1, np.int32)) if count else ()
    cuda.jit(grid_function(kernel, real, 2))[3, 2](*scratch, operands)
    return partials[0, :count].tolist()

rng = np.random.default_rng(0)
A, y = nf.Convolution(rng.random((3, 2)), (5, 7), boundary="free"), rng.poisson(9, (5, 7)).astype(float)
pairs = [("sgp", "gaussian"), ("sgp", "poisson"), ("isra", "gaussian"), ("rl", "poisson")]
solve_all = lambda: [nf.solve(A, y, method=m, noise=n, stop=None, max_iter=4).x for m, n in pairs]
expected = solve_all()
CpuBackend.run = run_as_grid
np.testing.assert_allclose(solve_all(), expected, rtol=1e-9, atol=1e-12)
"""


def test_bodies_run_in_the_simulator():
    subprocess.run([sys.executable, "-c", SCRIPT], env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}, check=True)
