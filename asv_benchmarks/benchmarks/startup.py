"""What a new process costs, imports included."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import nnlsfast as nf

from .common import interleaved, swept, timed

IS_WHEEL = Path(nf.__file__).with_name("_compiled").is_dir()
DATA = "import numpy as np; rng = np.random.default_rng(0); A, B = rng.random(({1}, {2})), rng.random(({0}, {1}))\n"
LOOP = "from {} import nnls\nfor b in B: nnls(A, b)"
IMAGE = "import numpy as np; image, psf = np.load('{}.npy'), np.load('psf.npy')\n"
OPTIONS = ("", "bounds=(0, 0.1)", "l1=0.1", "ridge=0.1", "weights=B", "sum_to_one=True", "ridge=nf.ChiSquare()")


def batch(option):
    data = DATA.format(10_000, 200, 10)
    return data + f"import nnlsfast as nf; nf.nnls_batch(A, B, {option})", data + LOOP.format("scipy.optimize")


def single(*sizes):
    return tuple(DATA.format(*sizes) + LOOP.format(module) for module in ("nnlsfast", "scipy.optimize"))


def restoration(side):
    theirs = "from skimage.restoration import richardson_lucy; richardson_lucy(image, psf, clip=False)"
    return IMAGE.format(side) + "import nnlsfast; nnlsfast.deconvolve(image, psf)", IMAGE.format(side) + theirs


SCRIPTS = {
    "nnls 200x50": single(1, 200, 50),
    "1000 nnls 20x5": single(1000, 20, 5),
    **{f"nnls_batch({option})": batch(option) for option in OPTIONS},
    **{f"deconvolve {side}": restoration(side) for side in (256, 1024)},
}


class _Scripts:
    timeout = 600

    def setup(self, _):
        self.folder, psf = tempfile.TemporaryDirectory(), nf.psf.moffat(4, 25).astype(np.float32)
        blurred, _ = nf.problems.observe(1e3 * np.tile(nf.problems.cells((262, 262)), (4, 4)) + 10, psf)
        image = nf.problems.poisson_noise(blurred).astype(np.float32)
        for name, array in {"psf": psf, "256": image[:256, :256], "1024": image}.items():
            np.save(f"{self.folder.name}/{name}.npy", array)

    def teardown(self, _):
        self.folder.cleanup()

    def process(self, script, is_cache_empty):
        def run():
            with tempfile.TemporaryDirectory() as cache:
                variables = os.environ | ({"NNLSFAST_CACHE_DIR": cache} if is_cache_empty else {})
                command = [sys.executable, "-c", script]
                subprocess.run(command, cwd=self.folder.name, env=variables, check=True, capture_output=True)

        return timed(run)


class NewProcess(_Scripts):
    """The same script on us and on SciPy or scikit-image. A wheel starts with an empty cache; a checkout cannot."""

    params, param_names = swept(SCRIPTS), ["script"]

    def track_over_peer(self, name):
        contestants = {side: self.process(SCRIPTS[name][side], IS_WHEEL) for side in (0, 1)}
        contestants[0]()
        times = interleaved(contestants, rounds=5)
        return times[0] / times[1]

    track_over_peer.unit = "ratio"


class FirstCall(_Scripts):
    """A new process whose kernels are already compiled, as they are in a wheel."""

    params, param_names, regress = swept(["nnls 200x50", "nnls_batch()", "deconvolve 256"]), ["script"], True

    def setup(self, name):
        super().setup(name)
        self.time_script(name)

    def time_script(self, name):
        self.process(SCRIPTS[name][0], False)()


class EmptyCache(_Scripts):
    """In a checkout, and on a processor that the wheel does not serve, this is the time to compile."""

    params, param_names = swept(["nnls_batch()", "nnls 200x50", "deconvolve 256"]), ["script"]

    def track_first_call(self, name):
        return self.process(SCRIPTS[name][0], True)()

    track_first_call.unit = "seconds"
