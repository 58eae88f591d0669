"""What `nnlsfast deconvolve` was asked and what it decided, for the output's header and for the terminal."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nnlsfast._cli import digests
from nnlsfast._cli.inputs import Inputs
from nnlsfast._deconvolve.default.evidence import DEFAULT
from nnlsfast._operators.psf_grid import mean_of
from nnlsfast._report.sharpness import widths_of
from nnlsfast._solve.result import Result
from nnlsfast._version import __version__

_FLAGS = (
    "hdu psf_hdu as_stored recenter smoothing resolution method option noise boundary background mask weights rms "
    "penalty iterations max_iter device grid positions electrons_per_count read_noise sources threshold keep_psf"
)
FIGURES = "noise", "offset", "electrons_per_count", "psf_fwhm_x", "psf_fwhm_y", "psf_fwhm_z", "chi2", "sources"


def origin_in(psfs: list[Path]) -> str:
    """A clause for a methods section."""
    names = ", ".join(f"{path} (SHA-256 {digests.of_content(path)[:16]})" for path in psfs)
    return f"the point-spread function (PSF) is read from {names}"


def settings(
    path: Path | str, psfs: list[Path], given: Inputs, command: str, arguments: argparse.Namespace
) -> dict[str, Any]:
    flags = {name: value for name in _FLAGS.split() if (value := getattr(arguments, name)) not in (None, [])}
    flags |= {"plan": str(arguments.plan)} if arguments.plan else {}
    psf = {
        "psf": ", ".join(map(str, psfs or given.notes)),
        **({"psf_notes": given.notes} if psfs and given.notes else {}),
    }
    return {"version": __version__, "command": command, "image": str(path), **psf, "axes": given.file.axes, **flags}


def of_result(result: Result, given: Inputs) -> dict[str, Any]:
    frames = [(frame.noise, frame.nit, frame.estimates) for frame in result.frames or [result]]
    found = outcome(result.method, result.describe(), mean_of(result.psf), result.notes, result.doubts)
    return {**found, "chi2": result.chi2, "source_count": len(result.sources), **decisions(frames, given)}


def outcome(method: str, description: str, psf: Any, notes: Sequence[str], doubts: Sequence[str]) -> dict[str, Any]:
    """What a record says of any run, whole or in tiles."""
    name = "penalised likelihood" if method == DEFAULT.name else method
    texts = {key: list(own) for key, own in (("notes", notes), ("doubts", doubts)) if own}
    return {"method": name, "description": description, "psf_fwhm": widths_of(psf), **texts}


def figures(record: Mapping[str, Any]) -> dict[str, str]:
    """For the summary of a batch. Several channels give their mean, and the PSF of the first."""
    estimates = record.get("estimates", {})
    widths = zip(("psf_fwhm_x", "psf_fwhm_y", "psf_fwhm_z"), record["psf_fwhm"][::-1], strict=False)
    found = {**estimates, **dict(widths), "noise": estimates.get("sigma"), "chi2": record.get("chi2")}
    found["sources"] = record["source_count"]
    return {
        name: f"{value:.{7 if name == 'sources' else 4}g}" for name in FIGURES if (value := found.get(name)) is not None
    }


def decisions(frames: Sequence[tuple[str, int | None, Mapping[str, float]]], given: Inputs) -> dict[str, Any]:
    """From the noise model, iterations and estimates of each frame, channel by channel. A blank one has no noise."""
    axis = given.channel_axis
    count = given.image.shape[axis] if axis is not None and given.axes[axis] in "CS" else 1
    if not (fitted := [frame for frame in frames if frame[0]]):
        return {}
    noises, counts, _ = zip(*fitted, strict=True)
    span = [] if None in counts else sorted({min(counts), max(counts)})
    found = {"fitted_noise": " and ".join(sorted(set(noises))), "nit": span, "estimates": _means(frames)}
    each = len(frames) // count
    return found | ({"channels": [_means(frames[k * each :][:each]) for k in range(count)]} if count > 1 else {})


def _means(frames: Sequence[Any]) -> dict[str, float]:
    names = dict.fromkeys(name for *_, one in frames for name in one)
    means = {name: float(np.mean([one[name] for *_, one in frames if name in one])) for name in names}
    # The flag calls the inverse of the estimate the gain, so the record uses the flag's name.
    return dict(
        ("electrons_per_count", 1 / value) if name == "gain" else (name, value) for name, value in means.items()
    )


def _listed(estimates: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in estimates.items() if value)


def in_words(target: Path, given: Inputs, record: Mapping[str, Any]) -> str:
    axes = len(given.frame_axes)
    frames = int(np.prod(given.image.shape[:-axes]))
    parts = [
        f"{given.file.axes} {given.file.data.shape}",
        f"as {frames} frames of {given.axes[-axes:]}" if frames > 1 else "",
        f"in tiles of {tuple(record['tile'])}" if "tile" in record else "",
        f"{record['fitted_noise']} noise" if "fitted_noise" in record else "",
        f"{' to '.join(map(str, record['nit']))} iterations of {record['method']}" if record.get("nit") else "",
        f"chi2 {record['chi2']:.3g}" if "chi2" in record else "",
        "" if "channels" in record else _listed(record.get("estimates", {})),
    ]
    channels = (f"  channel {k}: {_listed(one)}" for k, one in enumerate(record.get("channels", ())))
    notes = (f"  {note}" for note in record.get("notes", ()))
    return "\n".join([f"{target}: {', '.join(filter(None, parts))}", *channels, *notes])
