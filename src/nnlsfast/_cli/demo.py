"""`nnlsfast demo`."""

import argparse
from pathlib import Path

import numpy as np

from nnlsfast import problems, psf
from nnlsfast._cli import output, protection
from nnlsfast._images import deconvolve
from nnlsfast._util.extras import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    output.add_arguments(parser, "the picture to write (default: demo.png)", "demo.png")


def run(arguments: argparse.Namespace) -> None:
    """Blur a synthetic image, deconvolve it, and save a figure of both."""
    output.check_figure(path := Path(arguments.output))
    protection.check_outputs([path], [], arguments.overwrite)
    require("matplotlib", "plot", "the demo")
    blur = psf.moffat(5.0)
    shape = 370, 370
    scene = 2e4 * (problems.spacecraft(shape) + 4 * problems.stars(shape, count=60)) + 50
    blurred, truth = problems.observe(scene, blur)
    image = problems.poisson_noise(blurred).astype(np.uint16)
    result = deconvolve(image, blur, progress=not arguments.quiet)
    output.save_figure(result.plot(), path)
    before, after = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (image, result.x))
    output.tell(arguments, f"{result}\n\nThe error fell from {before:.0%} to {after:.0%}. See {path}")
