"""Run nnlsfast beside the installed peers, interleaved, and write tables and an error-against-time plot."""

import argparse
import functools
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
import scipy.sparse
import scipy.stats
import tifffile
from benchmarks import nnls as nnls_problems
from benchmarks.common import SHAPES, SHARED, blurred_counts, interleaved, iteration, lopsided_psf, timed
from matplotlib.figure import Figure

import nnlsfast as nf

GROWTH = 1.5  # of the iteration counts tried: the peers have no callback
MAX_ITERATIONS = 3000

ADELIE = """
import json, sys, time, adelie, numpy as np, scipy.sparse
A = scipy.sparse.csc_matrix(scipy.sparse.load_npz(sys.argv[1])) if sys.argv[1].endswith("z") else np.load(sys.argv[1])
A, b = A if scipy.sparse.issparse(A) else np.asfortranarray(A), np.load(sys.argv[2])
for tolerance in map(float, sys.stdin):
    start = time.perf_counter()
    matrix = adelie.matrix.sparse(A) if scipy.sparse.issparse(A) else A
    x = adelie.solver.bvls(matrix, b, np.zeros(A.shape[1]), np.full(A.shape[1], 1e30), tol=tolerance).beta
    print(json.dumps([time.perf_counter() - start, x.tolist()]), flush=True)
"""


def problems(data):
    """`name, image, psf, background, truth`."""
    for path in sorted(data.glob("satellite/sgp_*.npz")):
        arrays = np.load(path)
        yield path.stem, arrays["b"], arrays["psf"], float(arrays["background"].mean()), arrays["x_true"]
    if (folder := data / "microscopy" / "bars-25pct").exists():
        image, psf, truth = (tifffile.imread(folder / f"{name}.tif") for name in ("data", "kernel", "actual"))
        yield folder.name, image, psf, 0.0, truth * (image.sum() / truth.sum())
    scenes = {
        "cells": (np.tile(nf.problems.cells((240, 240)), (4, 4)), nf.psf.airy(5, 31), 1e3),
        "spacecraft": (nf.problems.spacecraft((960, 960)), nf.psf.moffat(6, 41), 1e4),
    }
    for name, (scene, psf, photons) in scenes.items():
        truth = np.pad(photons * scene, 32)
        yield f"{name} 1024²", nf.problems.poisson_noise(nf.Convolution(psf, truth.shape) @ truth), psf, 0.0, truth


def peer_curve(restore, error, patience):
    """`iterations, seconds, error` until the error turns upwards, or a run would take over `patience` seconds."""
    curve, count = [], 2
    restore(1)
    while count <= MAX_ITERATIONS:
        start = time.perf_counter()
        x = restore(count)
        curve.append((count, time.perf_counter() - start, np.nan_to_num(error(x), nan=np.inf)))
        if curve[-1][1] * GROWTH > patience or (len(curve) > 1 and curve[-1][2] > curve[-2][2]):
            break
        count = int(np.ceil(count * GROWTH))
    return curve


def without_background(restore, image, psf, background, iterations):
    return restore(np.maximum(image - background, 0), psf, iterations)


def race(axes, image, psf, background, truth, patience):
    """A row for each peer: the time that it and we take to reach its best error, or ours if that is worse."""
    image, psf = image.astype(np.float32), (psf / psf.sum()).astype(np.float32)

    def error(x):
        return float(np.sqrt(np.square(x - truth).sum() / np.square(truth).sum()))

    def ours(count, **keywords):
        keywords |= {"method": "sgp", "mask": False, "stop": None, "max_iter": int(count)}
        return nf.deconvolve(image, psf, background=background, **keywords)

    errors = []
    ours(600, callback=lambda state: errors.append(error(state.x)) or state.nit > 2 * np.argmin(errors) + 20)
    counts = np.unique(np.geomspace(1, len(errors), 10).astype(int))
    axes.semilogx([timed(functools.partial(ours, k))() for k in counts], [errors[k - 1] for k in counts], "k.-")
    axes.lines[0].set_label("nnlsfast")
    for name, (restore, _) in peers.installed(image.ndim).items():
        theirs = functools.partial(without_background, restore, image, psf, background)
        curve = peer_curve(theirs, error, patience)
        axes.semilogx(*np.transpose(curve)[1:], ".-", label=name)
        tried, _, peer_errors = np.transpose(curve)
        best, goal = peer_errors.argmin(), max(peer_errors.min(), min(errors))
        needed = np.flatnonzero(np.less_equal(errors, goal))[0] + 1
        count = round(np.interp(-goal, -peer_errors[: best + 1], tried[: best + 1]))
        contestants = {"ours": timed(functools.partial(ours, needed)), name: timed(functools.partial(theirs, count))}
        times = interleaved(contestants, rounds=5 if curve[best][1] < 2 else 1)
        yield {
            "Peer": name,
            "Its best error": f"{peer_errors[best]:.4f}" + (", still falling" if best == len(curve) - 1 else ""),
            "We reach": "it" if goal == peer_errors[best] else f"{goal:.4f}",
            "Its iterations": count,
            "Our iterations": needed,
            "Its time, s": f"{times[name]:.3f}",
            "Our time, s": f"{times['ours']:.3f}",
            "Times faster": round(times[name] / times["ours"], 1),
        }
    least = min(line.get_ydata().min() for line in axes.lines)
    axes.set(xlabel="seconds", ylabel="relative error", ylim=(0.95 * least, 1.1 * max(errors)))


def time_to_error(options):
    cases, rows = list(problems(options.data)), []
    figure = Figure(figsize=(3.6 * len(cases), 3.4), layout="constrained")
    for axes, (title, *case) in zip(figure.subplots(1, len(cases)), cases, strict=True):
        rows += [{"Problem": title, **row} for row in race(axes, *case, options.patience)]
        axes.set_title(title)
        axes.legend(fontsize=7)
    figure.savefig(options.out / "peers.png", dpi=80)
    yield rows
    by_peer = {name: [row for row in rows if row["Peer"] == name] for name in dict.fromkeys(r["Peer"] for r in rows)}
    yield [
        {
            "Peer": name,
            "Geometric mean": round(scipy.stats.gmean([row["Times faster"] for row in own]), 1),
            "Its best error reached": f"{sum(row['We reach'] == 'it' for row in own)} of {len(own)}",
        }
        for name, own in by_peer.items()
    ]


def one_iteration(_):
    """The difference between two runs, so that the peer's set-up does not count."""
    rows = []
    for size in ("256²", "1024²", "4096²", "64x256x256"):
        psf = lopsided_psf(len(SHAPES[size])).astype(np.float32)
        y = blurred_counts(SHAPES[size], psf)
        rows.append({"Size": size})
        count = 40 if size == "256²" else 4
        for name, (restore, border) in peers.installed(y.ndim).items():
            if name == "PyLops FISTA" or (name == "SimpleITK" and y.size > 2**20):  # no RL; far the slowest
                continue
            short, long = (timed(functools.partial(restore, y, psf, n)) for n in (1, 1 + count))
            short()
            ours = iteration(nf.Convolution(psf, y.shape, boundary=border), y, count, method="rl", noise="poisson")
            times = interleaved({"short": short, "long": long, "ours": ours}, rounds=3)
            rows[-1][name] = round((times["long"] - times["short"]) / count / times["ours"], 1)
    yield rows


def against_adelie(options):
    """adelie gets the loosest tolerance that reaches a KKT residual of 1e-8.

    It needs NumPy 1, so it answers from an environment of its own.
    """
    if options.adelie is None:
        return
    rows = []
    cases = {f"dense 3000x1000, {k}": nnls_problems.dense_problem("3000x1000", k) for k in ("signed", "positive")}
    for title, (A, b) in {**cases, "sparse 20000x5000": nnls_problems.sparse_problem()}.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = [f"{folder}/A.{'npz' if scipy.sparse.issparse(A) else 'npy'}", f"{folder}/b.npy"]
            (scipy.sparse.save_npz if scipy.sparse.issparse(A) else np.save)(paths[0], A)
            np.save(paths[1], b)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            with subprocess.Popen([options.adelie, "-c", ADELIE, *paths], **pipes) as peer:

                def ask(tolerance, peer=peer):
                    print(tolerance, file=peer.stdin, flush=True)
                    return json.loads(peer.stdout.readline())

                for tolerance in 10.0 ** -np.arange(12, 21):
                    seconds, x = ask(tolerance)
                    if nnls_problems.kkt_residual(A, b, np.array(x)) <= 1e-8 or seconds > options.patience:
                        break
                solutions = {"adelie": np.array(x), "nnlsfast": nf.nnls(A, b)[0]}
                contestants = {
                    "adelie": lambda tolerance=tolerance: ask(tolerance)[0],
                    "nnlsfast": timed(functools.partial(nf.nnls, A, b)),
                }
                times = interleaved(contestants, rounds=7 if seconds < 2 else 1)
        cells = {k: f"{1e3 * times[k]:.0f} ms, {nnls_problems.kkt_residual(A, b, x):.0e}" for k, x in solutions.items()}
        rows.append({"Problem": title, **cells, "Times faster": round(times["adelie"] / times["nnlsfast"], 1)})
    yield rows


def markdown(rows):
    header = list({name: 0 for row in rows for name in row})
    lines = [header, ["---"] * len(header), *([row.get(name, "") for name in header] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def main():
    parts = {part.__name__: part for part in (time_to_error, one_iteration, against_adelie)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--data", type=Path, default=SHARED / "data", help="the folder of outside data")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--patience", type=float, default=15, help="the most seconds for one run of a peer")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with (options.out / "peers.md").open("w", encoding="utf-8") as file:
        for name, part in parts.items():
            for rows in part(options) if options.only in (None, name) else ():
                for stream in (None, file):
                    print(f"{name}\n\n{markdown(rows)}\n", file=stream, flush=True)


if __name__ == "__main__":
    main()
