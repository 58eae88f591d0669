"""`nnlsfast deconvolve`."""

import argparse
from pathlib import Path

from nnlsfast._cli import deconvolve_flags, inputs, job
from nnlsfast._cli.batch import Batch
from nnlsfast._util.extras import require
from nnlsfast.io import _files

add_arguments = deconvolve_flags.add_arguments


def run(arguments: argparse.Namespace) -> None:
    """Deconvolve one or more images. No parameter needs tuning."""
    job.settings_of(arguments)  # so that a wrong flag fails once, and not for each image
    target = Path(arguments.output)
    in_tiles = job.is_tiled(arguments)
    is_folder = arguments.output.endswith(("/", "\\")) or target.is_dir()
    is_one_file = _files.has_known_ending(target) and (not is_folder or target.suffix.lower() == ".zarr")
    images, psf_files = inputs.sorted_out(arguments, is_one_file)
    for name in job.more_files(arguments):
        if in_tiles or len(images) > 1:
            raise ValueError(
                f"--{name.replace('_', '-')} needs a single image without tiles: pass one image, or a part of it"
            )
    if arguments.report is not None:
        if in_tiles:
            raise ValueError("--report cannot draw a run in tiles: try it on a part that fits in memory")
        require("matplotlib", "plot", "--report")
    if len(images) > 1 or (not is_one_file and (is_folder or any(map(_files.is_folder, arguments.files)))):
        Batch(images, psf_files, arguments).run()
        return
    own = job.Job(psf_files, arguments)
    read = [*images, *psf_files, *inputs.field_files(arguments)]
    job.check_outputs(job.outputs(target, arguments), read, arguments, job.work_folders([target], arguments))
    own.check(images[0], given := own.gather(images[0]), target)
    job.write_catalogue(own.restore(images[0], given, target, arguments.command), arguments)
