"""What all commands that write a file share."""

import argparse
import sys
from pathlib import Path
from typing import Any

from nnlsfast._cli.protection import REPORT_TITLE
from nnlsfast._util.atomic import replacing
from nnlsfast.io import _files


def add_arguments(parser: argparse.ArgumentParser, purpose: str, default: str | None = None) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", required=default is None, default=default, help=purpose)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")


def tell(arguments: argparse.Namespace, text: str) -> None:
    if not arguments.quiet:
        encoding = sys.stdout.encoding or "ascii"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def say(level: str, message: object) -> None:
    print(f"nnlsfast: {level}: {' '.join(str(message).split())}", file=sys.stderr)


def check_figure(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"{path} must be a figure: end its name in .png, .pdf, .svg or .jpg")


def save_figure(figure: Any, path: Path) -> None:
    with _files.writing(path), replacing(path) as draft:
        figure.savefig(draft, dpi=110, metadata={"Title": REPORT_TITLE} if path.suffix.lower() == ".png" else None)
