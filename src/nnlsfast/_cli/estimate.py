"""`nnlsfast estimate`."""

import argparse
from pathlib import Path

from nnlsfast._cli import deconvolve_flags, inputs, output, protection
from nnlsfast._images import estimate
from nnlsfast._util.atomic import replacing
from nnlsfast._util.windows import load
from nnlsfast.io import _files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    deconvolve_flags.add_input_flags(parser)
    output.add_arguments(parser, "the JSON file to write, for deconvolve --plan")


def run(arguments: argparse.Namespace) -> None:
    """Measure an image's noise, background and PSF correction, and save them as a plan for other frames."""
    (path, *others), psf_files = inputs.sorted_out(arguments, True)
    target = Path(arguments.output)
    if others or target.suffix.lower() != ".json":
        raise ValueError(f"estimate reads one image and writes a JSON file: pass one image, and -o {target.stem}.json")
    protection.check_outputs([target], [path, *psf_files, *inputs.field_files(arguments)], arguments.overwrite)
    given = inputs.gather(path, inputs.read_psfs(psf_files, arguments), arguments)
    keywords = given.keywords(in_memory=True) | {"electrons_per_count": arguments.electrons_per_count}
    plan = estimate(load(given.image), given.psf, channel_axis=given.channel_axis, **keywords)
    with _files.writing(target), replacing(target) as draft:
        draft.write_text(plan.to_json())
    output.tell(arguments, f"{target}: {plan}")
