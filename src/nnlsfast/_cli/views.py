"""`nnlsfast deconvolve-views`."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from nnlsfast._cli import deconvolve_flags, inputs, job, output, summary
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.views import deconvolve_views
from nnlsfast._util.extras import require
from nnlsfast._util.windows import load

_FOR_EACH = {
    "psf": "a PSF file, 'measure' or 'estimate' (default: from the optics in the image's metadata, or else estimate)",
    "background": "the background to subtract: a number, a file, or auto",
    "mask": "a file that is non-zero where a pixel is to be ignored",
    "weights": "a file of inverse variances",
    "rms": "a file of standard deviations",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="IMAGE", type=Path, nargs="+", help="the views, which must be registered apart from a shift"
    )
    output.add_arguments(parser, "the file to write, which has the first view's pixel grid")
    report = "save a report on the first view, which says whether the result can be trusted (default: OUT.report.png)"
    parser.add_argument("--report", metavar="FILE", nargs="?", const="", help=report)
    deconvolve_flags.add_source_outputs(parser)
    add = parser.add_argument_group("options that take one value for each view, or one for all").add_argument
    for name, text in _FOR_EACH.items():
        add(f"--{name}", nargs="+", help=text)
    offsets = "the shift of the scene in a view, in pixels; repeat the flag for each view (default: estimated)"
    add("--offset", metavar="N", type=float, nargs="+", action="append", help=offsets)
    add("--scale", metavar="N", type=float, nargs="+", help="the relative brightness of the scene (default: estimated)")
    deconvolve_flags.add_file_flags(parser.add_argument_group("input files").add_argument)
    deconvolve_flags.add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    """Restore one image from several views or exposures of a scene."""
    settings = ImageSettings.checked(**(keywords := deconvolve_flags.keywords(arguments)))
    views = [_for_view(arguments, k) for k in range(len(arguments.files))]
    target = Path(arguments.output)
    psf_files = [[Path(name) for name in view.psf or () if name not in inputs.PSF_SOURCES] for view in views]
    all_psfs = [path for files in psf_files for path in files]
    read = [*arguments.files, *all_psfs, *(path for view in views for path in inputs.field_files(view))]
    job.check_outputs(job.outputs(target, arguments), read, arguments)
    if arguments.report is not None:
        require("matplotlib", "plot", "--report")
    given = [
        job.Job(files, view).gather(path) for path, files, view in zip(arguments.files, psf_files, views, strict=True)
    ]
    job.check_formats(target, given[0], arguments)
    job.check_memory(arguments.files[0], given[0], settings, len(given))
    for path, one in zip(arguments.files, given, strict=True):
        job.tell_notes(path, one, target, arguments)
    each = [one.keywords(in_memory=True) for one in given]
    fields: Any = {name: [own[name] for own in each] for name in each[0]}
    offsets = arguments.offset or "auto"
    result = deconvolve_views(
        [load(one.image) for one in given],
        [one.psf for one in given],
        offsets=0.0 if offsets == [[0.0]] else offsets,
        scales=(arguments.scale[0] if len(arguments.scale) == 1 else arguments.scale) if arguments.scale else "auto",
        channel_axis=given[0].channel_axis,
        **(keywords | fields),
    )
    origins = [f"for view {k}, {clause}" for k, one in enumerate(given) for clause in one.psf_origin]
    first = dataclasses.replace(given[0], psf_origin=origins)
    record = summary.settings(", ".join(map(str, arguments.files)), all_psfs, first, arguments.command, arguments)
    outcome = job.save(result, first, target, record, arguments, len(given))
    job.write_catalogue(outcome, arguments)
    output.tell(arguments, summary.in_words(target, first, outcome.record))


def _for_view(arguments: argparse.Namespace, k: int) -> argparse.Namespace:
    """The flags as `deconvolve` would have them."""
    view = argparse.Namespace(**vars(arguments))
    count = len(arguments.files)
    for name in _FOR_EACH:
        if len(values := getattr(arguments, name) or [None]) not in (1, count):
            raise ValueError(f"--{name} has {len(values)} values for {count} views: pass one for each, or one for all")
        setattr(view, name, values[k % len(values)])
    view.psf, view.background = view.psf and [view.psf], view.background or "0"
    return view
