"""Scripts for `test_cuda.py`, which need a process of their own: Numba chooses its simulator when it is imported.

`simulate` runs small problems on both devices, and records the types of every launch. `compile` turns those into PTX.
"""

import collections
import functools
import gc
import itertools
import json
import pickle
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from numba import cuda

import nnlsfast as nf
from nnlsfast._backend.cuda import backend  # noqa: F401
from nnlsfast._backend.cuda import banded as cuda_banded
from nnlsfast._backend.cuda import launch as cuda_grid
from nnlsfast._backend.cuda.program import begin
from nnlsfast._backend.kernel import Kernel, formula
from nnlsfast._backend.scalars import MAX_VALUES
from nnlsfast._nnls import batch_cuda
from nnlsfast._operators import banded
from nnlsfast._operators.convolution import _Map
from nnlsfast._operators.halo import SplitBlur
from nnlsfast._operators.halo_split import Split
from nnlsfast._util import device_arrays

HOPPER = SimpleNamespace(compute_capability=(9, 0))
# Functions that are launched as they are, always in float64.
WHOLE = {"begin": begin, **{f"batch:{stage.__name__}": function for stage, function in batch_cuda.STAGES.items()}}
BORDERS = ("periodic", "zero", "reflect", "free")
PENALTIES = {"Tikhonov": nf.Tikhonov(1e-3), "L1": nf.L1(1e-2), "EdgePreserving": nf.EdgePreserving(1e-2, 1.0)}
RNG = np.random.default_rng(0)
IMAGE, PSF = (
    RNG.poisson(200 * RNG.random((5, 7))).astype(float),
    nf.psf.gaussian(1.0, (3, 4)) + 1e-3 * RNG.random((3, 4)),
)
STARS = RNG.normal(0, 1, (11, 12)) + 300 * np.pad(nf.psf.gaussian(1.0, 5), [(2, 4), (4, 3)])
MATRIX, SIDES = RNG.random((7, 5)), RNG.normal(0.3, 1, (15, 7))


class Ridge(nf.Tikhonov):
    def evaluate(self, *arguments):
        return super().evaluate(*arguments)


def restoration(image=IMAGE, psf=PSF, **keywords):
    keywords = {"method": "sgp", "stop": None, "max_iter": 3, **keywords}
    return lambda device: nf.deconvolve(image, psf, **keywords, device=device).x


def solution(A, y, **keywords):
    return lambda device: nf.solve(A, y, **{"stop": None, "max_iter": 3, **keywords}, device=device).x


def batch(A=MATRIX, B=SIDES, **keywords):
    return lambda device: np.column_stack(nf.nnls_batch(A, B, **keywords, device=device))


def convolution(shape, taps, border, engine, **keywords):
    A = nf.Convolution(RNG.random(taps), shape, boundary=border, engine=engine)
    return solution(A, RNG.random(shape), max_iter=1, **keywords)


def core_and_halo(border):
    A = SplitBlur(RNG.random((5, 7)), (4, 6), Split((1, 1), (2, 2)), boundary=border, center=None)
    return solution(_Map(A), RNG.random((4, 6)), max_iter=1)


def backtracking(device):
    """A preconditioner that is far too bold makes the default shorten its step."""
    with mock.patch("nnlsfast._deconvolve.default.evidence._DATA_CURVATURE", 1e-3):
        return restoration(method="auto", max_iter=1, noise="gaussian")(device)


def cases():
    import scipy.sparse.linalg

    for k, (name, method) in enumerate(nf.methods.items()):
        for noise in method.noise:
            yield f"{name} {noise}", restoration(method=name, noise=noise, boundary=BORDERS[k % 4])
    for border in BORDERS:
        for noise in ("gaussian", "poisson"):
            yield f"{border} {noise}", restoration(noise=noise, boundary=border)
        yield f"{border} banded", convolution((2, 5), (2, 3), border, "banded")
        yield f"{border} many bands", convolution((9,), (6,), border, "banded")
        yield f"{border} volume", convolution((3, 2, 5), (2, 3, 2), border, "fft")
        yield f"{border} core and halo", core_and_halo(border)
    for name, penalty in PENALTIES.items():
        yield f"{name} gaussian", restoration(penalty=penalty, noise="gaussian")
        yield f"{name} poisson", restoration(penalty=penalty, noise="poisson")
    for options in ({"exponent": 2}, {"exponent": 1.5, "relaxed": True}, {"conserve_flux": True}):
        yield f"rl {' '.join(options)}", restoration(method="rl", options=options)
    rules = {"auto": "auto", "gcv": nf.GCV(), "white": nf.Whiteness(), "fit": nf.Discrepancy(9.0)}
    for name, rule in {**rules, "small": [nf.ProjectedGradient(1e-2), nf.RelativeChange(1e-2)]}.items():
        yield f"stop {name}", restoration(method="sgp", stop=rule, max_iter=5, noise="gaussian")
    yield "gcv periodic", restoration(stop=nf.GCV(), noise="gaussian", boundary="periodic")
    yield "fields", restoration(mask=IMAGE > 170, weights=1 + RNG.random(IMAGE.shape), background=RNG.random(7))
    yield "float32", restoration(IMAGE.astype("f4"), noise="poisson")
    yield "batch, poisson", batch(B=np.abs(SIDES[:2]), noise="poisson")
    yield "batch, ridge matrix and total", batch(ridge=0.1, ridge_matrix=np.diff(np.eye(5), axis=0), total=(0.5, 0.6))
    yield "batch, few unknowns", batch(B=SIDES[:1], max_nonzero=1)
    yield "batch, few counts", batch(B=np.abs(SIDES[:1]), max_nonzero=2, noise="poisson")
    yield "interval", lambda device: np.array(nf.NNLS(MATRIX, device=device).interval(SIDES[:2], [1, 1, 0, 0, 0], 0.1))
    yield "denoise", lambda device: nf.denoise(IMAGE, stop=None, max_iter=3, device=device).x
    yield "dense", solution(MATRIX - 0.2, SIDES[0], bounds=(-0.1, RNG.random(5)), x0=0.05)
    yield "sparse", solution(scipy.sparse.csr_array(MATRIX * (MATRIX > 0.4)), SIDES[0])
    views = [nf.Convolution(PSF, IMAGE.shape, engine=engine) for engine in ("fft", "banded")]
    yield "composed and stacked", solution(nf.extend.stack([views[1] @ views[0], views[0]]), [IMAGE, IMAGE[::-1]])
    yield "matvec", solution(scipy.sparse.linalg.aslinearoperator(MATRIX), SIDES[0])
    yield "penalties", restoration(penalty=[nf.L1(1e-4 * IMAGE), nf.EdgePreserving(1e-4 * IMAGE, 1.0), Ridge(1e-4)])
    yield "roughness", restoration(penalty=nf.Roughness(1e-2, 10.0, 1.0), noise="poisson")
    yield "default", restoration(method="auto", max_iter=6, noise="poisson", mask=IMAGE > 170, boundary="reflect")
    yield "default, backtracking", backtracking
    yield "lbfgs, backtracking", restoration(method="lbfgs", penalty=nf.EdgePreserving(1e2, 0.1), max_iter=4)
    grid = nf.psf.grid([[PSF, PSF[::-1]], [PSF[:, ::-1], PSF]])
    yield from (
        (f"grid {border}", restoration(psf=grid, boundary=border, max_iter=1)) for border in ("free", "reflect")
    )
    known = {"offsets": [(0, 0), (0.3, 1)], "scales": [1, 2], "stop": None, "max_iter": 2}
    yield "views", lambda device: nf.deconvolve_views([IMAGE, 2 * IMAGE], [PSF, PSF[::-1]], **known, device=device).x
    yield "default, stars", restoration(STARS, nf.psf.gaussian(1.0, 5), method="auto", max_iter=2, boundary="zero")
    yield "resolution", restoration(IMAGE - 60, method="auto", max_iter=1, resolution=2)
    yield "pmrnsd weighted", restoration(method="pmrnsd", weights=IMAGE + 1, max_iter=1)
    yield "operator in a penalty", restoration(penalty=nf.Tikhonov(0.1, operator=views[0]), max_iter=2)
    yield "many backtracks", restoration(method="spa", options={"alpha0": 1e4}, max_iter=2)
    yield "held", restoration(psf=nf.psf.gaussian(0.33, 3), noise="poisson", method="rl")
    yield "rosen from the border", solution(MATRIX, SIDES[0], method="rosen", x0=0.0, max_iter=8)
    yield "gpcg past its projections", solution(MATRIX, SIDES[1], method="gpcg", max_iter=12)
    yield "batch", batch()
    yield "batch of stacks", batch(RNG.random((15, 7, 9)), weights=RNG.random(7), ridge=0.1, sum_to_one=True)
    yield "batch of columns with very different lengths", batch(MATRIX * np.geomspace(1e-8, 1e8, 5), total=1.0)
    yield "tall", solution(RNG.random((17, 2)), RNG.random(17))
    yield "batch warm", batch(x0=RNG.random(5))
    bank, own = RNG.random((2, *MATRIX.shape)), RNG.random((len(SIDES), 5))
    yield "batch with bounds", batch(bank, index=np.arange(len(SIDES)) % 2, bounds=(0, own), l1=0.01, weights=SIDES**2)
    yield "batch with a rule", batch(B=SIDES[:3], ridge=nf.ChiSquare(1.02))


def describe(value):
    if isinstance(value, tuple):
        return tuple(map(describe, value))
    if not hasattr(value, "copy_to_host"):
        return np.asarray(value).dtype.name
    return f"{value.dtype.name}[{value.ndim}{'C' if value.flags.c_contiguous else 'F'}"


def name_of(kernel):
    return f"{kernel.body.__module__}:{kernel.body.__name__}"


def spy(owner, name, before):
    original = getattr(owner, name)

    def wrapper(*arguments, **keywords):
        before(*arguments)
        return original(*arguments, **keywords)

    setattr(owner, name, wrapper)


def record_launches():
    """A set that fills with how each kernel is made of named ones, and the types of its arguments."""
    launches, recipes = set(), {function: name for name, function in WHOLE.items()}

    def recipe(kernel):
        return recipes.get(kernel) or name_of(kernel)

    def note(name, describe_it):
        make = getattr(cuda_grid, name)

        def noted(*given):
            recipes[made := make(*given)] = describe_it(*given)
            return made

        setattr(cuda_grid, name, noted)

    note("fused", lambda *kernels: ("fused", *map(recipe, kernels)))
    note("boxed", lambda kernel: ("boxed", recipe(kernel)))
    note("grid_function", lambda kernel, *_: recipe(kernel))
    spy(
        cuda_grid,
        "launch",
        lambda function, _, *given: launches.add((recipes.get(function, "banded"), describe(given))),
    )
    return launches


def simulate(folder):
    launches, differences = record_launches(), {}
    for name, case in cases():
        on_cpu, on_gpu = case("cpu"), case("cuda")
        assert (type(on_gpu), on_gpu.dtype) == (np.ndarray, on_cpu.dtype)
        differences[name] = float(np.abs(on_gpu - on_cpu).max() / on_cpu.max() / np.finfo(on_cpu.dtype).eps)
    Path(folder, "launches").write_bytes(pickle.dumps(launches))
    return differences


def count():
    """What crosses to and from the device, in all and in a typical iteration."""
    tally, found = collections.Counter(), {}
    array = type(cuda.device_array(1))
    spy(cuda_grid, "launch", lambda *_: tally.update(["launches"]))
    spy(
        array,
        "copy_to_host",
        lambda self, *_: tally.update(["downloads" if self.size > 1 + MAX_VALUES else "synchronisations"]),
    )
    spy(
        cuda,
        "to_device",
        lambda values: tally.update(["uploads"] * np.array_equal(values, IMAGE.ravel()) + ["allocations"]),
    )
    spy(cuda, "device_array", lambda *_: tally.update(["allocations"]))
    runs = {
        "gaussian": ("periodic", {}),
        "poisson": ("free", {"noise": "poisson"}),
        "solve's own stop": ("free", {"noise": "poisson", "stop": "auto"}),
        "default": ("free", {"noise": "gaussian", "method": "auto"}),
        "arc": ("free", {"method": "spa"}),
        "relaxed": ("free", {"noise": "poisson", "method": "rl", "options": {"relaxed": True}}),
    }
    for name, (border, keywords) in runs.items():
        seen = []
        tally.clear()
        A = nf.Convolution(PSF, IMAGE.shape, boundary=border, engine="fft")
        job = restoration if name == "default" else functools.partial(solution, A)
        job(IMAGE, max_iter=8, callback=lambda _, seen=seen: seen.append(tally.copy()), **keywords)("cuda")
        changes = [after - before for before, after in itertools.pairwise(seen)]
        events = ("launches", "synchronisations", "allocations", "downloads")
        each = {event: float(np.median([step[event] for step in changes])) for event in events}
        found[name] = {"each": each, "uploads": tally["uploads"], "downloads": tally["downloads"]}
    return found


def on_device():
    """For each entry point: whether a device array comes back, its error, and whether the input is intact."""
    A, found = nf.Convolution(PSF, IMAGE.shape), {}
    calls = {
        "solve": (IMAGE, lambda y, device: nf.solve(A, y, stop=None, max_iter=2, device=device).x),
        "solve integers": (
            IMAGE.astype("u2"),
            lambda y, device: nf.solve(A, y, stop=None, max_iter=2, device=device).x,
        ),
        "deconvolve": (IMAGE, lambda y, device: restoration(y)(device)),
        "frames": (np.array([IMAGE, IMAGE[::-1]]), lambda y, device: restoration(y, max_iter=1)(device)),
        "nnls_batch": (SIDES, lambda B, device: nf.nnls_batch(MATRIX, B, device=device)[0]),
    }
    for name, (data, call) in calls.items():
        out = call(given := cuda.to_device(data.copy()), "cuda")
        found[name] = bool(np.allclose(out.copy_to_host(), call(data, "cpu")) and (given.copy_to_host() == data).all())
    return found


def all_kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("nnlsfast.")]
    values = [value for m in modules for value in vars(m).values()]
    return {name_of(value): value for value in values if isinstance(value, Kernel)}


def numba_type(described, real):
    """The numbers that a program has computed stay float64."""
    from numba.cuda import types

    if isinstance(described, tuple):
        is_cell = len(described) == 1 and isinstance(described[0], tuple)
        return types.Tuple([numba_type(one, "float64" if is_cell else real) for one in described])
    name, _, axes = described.replace("bool", "bool_").partition("[")
    element = getattr(types, real if name.startswith("float") else name)
    return types.Array(element, int(axes[0]), axes[1]) if axes else element


def names_in(recipe):
    return [recipe] if isinstance(recipe, str) else [name for part in recipe[1:] for name in names_in(part)]


def made(recipe):
    return all_kernels()[recipe] if isinstance(recipe, str) else getattr(cuda_grid, recipe[0])(*map(made, recipe[1:]))


def function_and_signature(recipe, arguments, real):
    signature = (*(numba_type(one, "float64") for one in arguments[:-1]), numba_type(arguments[-1], real))
    if recipe in WHOLE:
        return WHOLE[recipe], signature
    if recipe == "banded":
        return cuda_banded.tiled_function(getattr(np, real), cuda_grid.BLOCK), signature
    return cuda_grid.grid_function(made(recipe), getattr(np, real), cuda_grid.BLOCK), signature


def pretend_a_gpu():
    """Even compiling asks the device for its capability."""
    from numba.cuda.cudadrv import devices

    sys.modules[cuda.jit(lambda: None).compile_device.__module__].get_current_device = lambda: HOPPER
    devices.get_context = lambda *_: SimpleNamespace(device=HOPPER)


def forms_in(folder):
    """Each kernel in its form with the most vectors."""
    launches = pickle.loads(Path(folder, "launches").read_bytes())
    return dict(sorted(launches, key=lambda launch: (repr(launch).count("["), repr(launch))))


def compile(real, folder):
    """For each kernel: its float64 arithmetic, and the registers that ptxas uses and spills."""
    pretend_a_gpu()
    forms, found = forms_in(folder), {}
    ptxas = next(file for file in metadata.files("nvidia-cuda-nvcc-cu12") if file.stem == "ptxas").locate()
    if real == "float32":  # or the decisions, which are in float64, would hide any in a body
        cuda_grid.compute = formula(lambda code, cells, position: position)
    for recipe, arguments in forms.items():
        if recipe in WHOLE and real == "float32":
            continue
        function, signature = function_and_signature(recipe, arguments, real)
        ptx = cuda.compile_ptx(function, signature, cc=HOPPER.compute_capability)[0]
        (source := Path(folder, f"{real}.ptx")).write_text(ptx)
        command = [ptxas, "-v", "-arch=sm_90", source, "-o", source.with_suffix(".cubin")]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        used = {"spills": sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))}
        used["registers"] = int(re.search(r"Used (\d+) registers", report)[1])
        doubles = sorted(set(re.findall(r"^\s*([a-z0-9]+)[.\w]*\.f64\b", ptx, re.MULTILINE)))
        found[" + ".join(names_in(recipe))] = {"doubles": doubles, **used, "reduces": "atom" in ptx}
    launched = {name for recipe in forms for name in names_in(recipe)}
    return {"kernels": found, "never launched": sorted({*all_kernels(), *WHOLE} - launched)}


def record_an_iteration(folder):
    launches = record_launches()
    restoration(method="sgp", noise="poisson", max_iter=1)("cuda")
    Path(folder, "launches").write_bytes(pickle.dumps(launches))


def link(folder):
    """Compile and link as a launch does, short of loading the code. Return how many kernels the cache had."""
    pretend_a_gpu()
    sys.modules[cuda.jit(lambda: None).compile_device.__module__]._Kernel.bind = lambda self: self.library.get_cubin()
    found = collections.Counter()
    for recipe, arguments in forms_in(folder).items():
        function, signature = function_and_signature(recipe, arguments, "float64")
        dispatcher = cuda_grid.compiled(function)
        assert dispatcher.compile(signature).library.get_cubin().code[:4] == b"\x7fELF"
        found.update(cached=len(dispatcher._cache_hits), compiled=len(dispatcher._cache_misses))
    return found


def hasten_simulator():
    """It polls its threads. Switching them often exposes a race in its shared arrays, which `setdefault` mends."""
    from numba.cuda.simulator.kernelapi import FakeCUDAShared

    def array(self, shape, dtype):
        return self._allocations.setdefault(sys._getframe(1).f_lineno, np.full(shape, np.nan).astype(dtype))

    FakeCUDAShared.array = array
    sys.setswitchinterval(1e-5)


if __name__ == "__main__":
    gc.set_threshold(10**6)  # the compiler makes many objects
    if device_arrays.is_simulated():
        hasten_simulator()
    batch_cuda._MAX_THREADS = 8  # fewer than the problems
    banded.fft_cost = lambda *_: 0.0  # sizes this small would never choose the FFT
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
