"""`nnlsfast check-cuda`."""

import argparse
import functools
import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nnlsfast import problems, psf
from nnlsfast._cli import info
from nnlsfast._deconvolve.views import deconvolve_views
from nnlsfast._images import deconvolve
from nnlsfast._nnls import nnls_batch
from nnlsfast._operators.geometry import BOUNDARIES
from nnlsfast._solve.methods.registry import methods
from nnlsfast._terms.penalties import L1, EdgePreserving, Roughness, Tikhonov
from nnlsfast._util import checks as check
from nnlsfast._util import device_arrays

Case = Callable[..., Any]

_STEPS, _TIMED_STEPS = 4, 50  # rounding soon parts two runs with Barzilai-Borwein steps
# Of the result's norm. The early stop may come at another iteration.
_FLOAT64, _FLOAT32, _EARLY_STOP = 1e-8, 1e-3, 0.1
_REDUCED: dict[str, dict[str, Any]] = {
    ", a ridge matrix": {"ridge": 0.1, "ridge_matrix": np.diff(np.eye(10), 2, axis=0)},
    ", a range of totals": {"total": (0.5, 0.8)},
}
_VERSIONS = ("nnlsfast", "python", "numpy", "numba", "numba-cuda", "cupy", "cpu", "cuda")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=int, default=2048, help="the width of the image that is timed (default: 2048)")


def run(arguments: argparse.Namespace) -> None:
    """Compare the GPU's results with the CPU's, and time both."""
    size = check.integer(arguments.size, "--size", 4)
    wrong = []
    check.device("cuda")
    print("\n".join(f"- {name}: {text}" for name, text in info.facts().items() if name.startswith(_VERSIONS)))
    print("\n| Case | Differs by | Verdict |\n|---|---|---|")
    for name, case, tolerance in _cases(min(size, 203)):
        difference, verdict = _compared(case, tolerance)
        print(f"| {name} | {difference:.1e} | {verdict} |", flush=True)
        wrong += [] if verdict == "ok" else [name]
    if wrong:
        raise RuntimeError(f"the GPU disagrees with the CPU in {', '.join(wrong)}: use device='cpu', and report this")
    if device_arrays.is_simulated():
        print("\nThe simulator's times mean nothing, so none are taken.")
        return
    print("\n| Job | CPU, s | GPU, s | Times faster |\n|---|---|---|---|")
    for name, case in _timed(size):
        cpu, gpu = (min(_seconds(case, device) for _ in range(3)) for device in ("cpu", "cuda"))
        print(f"| {name} | {cpu:.3f} | {gpu:.3f} | {cpu / gpu:.1f} |", flush=True)


def _compared(case: Case, tolerance: float) -> tuple[float, str]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the small made-up images
        on_cpu = case(device="cpu")
        try:
            difference = float(np.linalg.norm(case(device="cuda") - on_cpu) / np.linalg.norm(on_cpu))
        except Exception as error:  # the report should show every case
            return math.nan, f"FAILED: {type(error).__name__}: {' '.join(str(error).split()[:25])}"
    return difference, "ok" if difference <= tolerance else "WRONG"


def _cases(size: int) -> Iterator[tuple[str, Case, float]]:
    shape = size, size + 1
    blur = psf.moffat(size / 50 + 1, min(size, 31))
    plain = functools.partial(_restoration, shape, method="sgp", stop=None, max_iter=_STEPS)
    exact: dict[str, dict[str, Any]] = {f"method {name}": {"method": name} for name in methods}
    exact["method rl, relaxed"] = {"method": "rl", "options": {"relaxed": True}}
    for boundary in BOUNDARIES:
        exact[f"border {boundary}"] = {"boundary": boundary}
        exact[f"border {boundary}, banded"] = {"boundary": boundary, "blur": psf.gaussian(1.0, 3)}
        exact[f"border {boundary}, grid"] = {"boundary": boundary, "blur": psf.grid([[blur, blur**2], [blur**3, blur]])}
    for penalty in (Tikhonov(1e-3), L1(1e-2), EdgePreserving(1e-2, 1.0), Roughness(1e-2, 10.0, 1.0)):
        exact[f"penalty {type(penalty).__name__}"] = {"penalty": penalty}
    yield from ((name, plain(**{"blur": blur, **keywords}), _FLOAT64) for name, keywords in exact.items())
    yield from (
        (f"float32, {noise}", plain(blur, noise=noise, dtype="f4"), _FLOAT32) for noise in ("gaussian", "poisson")
    )
    images = [_counts(shape, blur), 2 * _counts(shape, blur)]
    known = {"offsets": [(0, 0), (0.3, 1)], "scales": [1, 2]}
    views: Any = functools.partial(deconvolve_views, images, [blur, blur**2], method="sgp", stop=None, max_iter=_STEPS)
    yield "views", lambda device: views(**known, device=device).x, _FLOAT64

    yield "default", _restoration(shape, blur), _FLOAT32
    yield "default, stars", _restoration(shape, blur, stars=1e5, resolution=2), _FLOAT32
    yield (
        "default, volume",
        _restoration((size // 8 + 3, size // 4 + 3, size // 4 + 3), psf.gaussian([1.0] * 3, 3)),
        _FLOAT32,
    )
    yield "default, core and halo", _restoration(*_hazy_stack(size // 8 + 3, size // 4 + 3), max_iter=10), _FLOAT32
    yield "default, image on the GPU", _restoration((2 * size, 2 * size), blur, is_there=True), _FLOAT32
    yield "early stop", _restoration(shape, blur, method="sgp"), _EARLY_STOP

    own = np.random.default_rng(1).random((size, 14))
    forms: dict[str, Any] = {"": {}, ", bounds and l1": {"bounds": (0, 0.1), "l1": 0.01}, ", weights": {"weights": own}}
    forms |= {", sum to one": {"sum_to_one": True}}
    forms |= _REDUCED
    yield from ((f"nnls_batch{name}", _batch(size, 14, **keywords), _FLOAT64) for name, keywords in forms.items())


def _timed(size: int) -> Iterator[tuple[str, Case]]:
    for shape in ((size, size), (size // 16, size // 4, size // 4)):
        name = "x".join(map(str, shape))
        blur = psf.moffat(4.0, 25) if len(shape) == 2 else psf.widefield(1.4, 5, (2, 1, 1))
        yield (
            f"{_TIMED_STEPS} SGP iterations, {name}",
            _restoration(shape, blur, method="sgp", stop=None, max_iter=_TIMED_STEPS, dtype="f4"),
        )
        yield f"default, {name}", _restoration(shape, blur, dtype="f4")
    yield "default, core and halo", _restoration(*_hazy_stack(size // 64 + 3, size // 8 + 3), dtype="f4")
    yield f"{size**2 // 4} NNLS of 200x10", _batch(size**2 // 4, 200)
    yield from ((f"{size**2 // 64} NNLS of 200x10{k}", _batch(size**2 // 64, 200, **v)) for k, v in _REDUCED.items())


def _hazy_stack(planes: int, side: int) -> tuple[tuple[int, ...], Any]:
    """A shape, and a widefield PSF as large as that."""
    return (planes, side, side), psf.widefield(1.4, 0.5, (0.25, 0.1, 0.1), shape=(planes | 1, side | 1, side | 1))


@functools.lru_cache(maxsize=1)
def _scene(shape: tuple[int, ...], stars: float) -> Any:
    tile = [min(n, 256 if len(shape) == 2 else 64) for n in shape]
    scene = 500 * problems.texture(tile) + stars * problems.stars(tile, count=20)
    return np.pad(scene, [(0, n - k) for n, k in zip(shape, tile, strict=True)], "symmetric")


def _counts(shape: tuple[int, ...], blur: Any, stars: float = 0.0) -> Any:
    one = blur.psfs[0, 0] if hasattr(blur, "psfs") else blur
    return problems.poisson_noise(problems.observe(_scene(tuple(np.add(shape, one.shape) - 1), stars), one)[0])


def _restoration(
    shape: tuple[int, ...], blur: Any, stars: float = 0.0, is_there: bool = False, **keywords: Any
) -> Case:
    image = _counts(shape, blur, stars).astype(keywords.get("dtype", float))

    def restored(device: str) -> Any:
        if not (is_there and device == "cuda"):
            return deconvolve(image, blur, device=device, **keywords).x
        return pickle.loads(pickle.dumps(deconvolve(device_arrays.to_device(image), blur, device=device, **keywords))).x

    return restored


def _batch(count: int, rows: int, **keywords: Any) -> Case:
    rng = np.random.default_rng(0)
    A, B = rng.random((rows, 10)), rng.random((count, rows))
    return lambda device: nnls_batch(A, B, device=device, **keywords)[0]


def _seconds(case: Case, device: str) -> float:
    start = time.perf_counter()
    case(device=device)
    return time.perf_counter() - start
