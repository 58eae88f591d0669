"""Lengths on the command line, which are in nm unless they name another unit."""

import argparse
import math
import re

from nnlsfast.io._image import Scale

LEAST = 10.0  # nm: no light microscope has a smaller length, so such a number was meant in µm
_WITH_UNIT = re.compile(r"(.*?[\d.])\s*([^\W\d]*)")


def length(text: str) -> float:
    """In nm."""
    try:
        number, unit = match.groups() if (match := _WITH_UNIT.fullmatch(text.strip())) else (text, "")
        value = Scale(float(number), unit or "nm").converted("nm")
    except ValueError:
        value = None
    if value is None or not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a length: write it as in 130, which is in nm, or 0.13um")
    if not unit and 0 < value < LEAST:
        raise argparse.ArgumentTypeError(
            f"{text} would be in nm, which is too small for light: write {text}um if you mean that, or else {text}nm"
        )
    return value


def lengths(text: str) -> list[float]:
    return [length(part) for part in text.split(",")]
