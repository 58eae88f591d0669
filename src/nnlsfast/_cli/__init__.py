"""The command line."""

import argparse
import contextvars
import glob
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from nnlsfast._cli import compile, cuda_check, deconvolve, demo, estimate, info, protection, psf, settings_file, views
from nnlsfast._cli.output import say
from nnlsfast._util.naming import is_command_line
from nnlsfast._version import __version__

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
_OUTPUT_FLAGS = ("-o", "--output", "--report", "--model", "--residual", "--background-out", "--catalog", "--extended")


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag would break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"nnlsfast: error: {message}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="nnlsfast", description="Fast non-negative least squares and image deconvolution.")
    top.add_argument("--version", action="version", version=f"nnlsfast {__version__}")
    commands = top.add_subparsers(metavar="COMMAND", required=True)
    modules = {
        "deconvolve": deconvolve,
        "deconvolve-views": views,
        "estimate": estimate,
        "psf": psf,
        "demo": demo,
        "info": info,
        "compile": compile,
        "check-cuda": cuda_check,
    }
    for name, module in modules.items():
        command = commands.add_parser(name, help=module.run.__doc__, description=module.run.__doc__)
        command.set_defaults(run=module.run)
        if hasattr(module, "add_arguments"):
            module.add_arguments(command)
    return top


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if not issubclass(category, DeprecationWarning):  # for programmers, but some libraries force them past any filter
        say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    words = _expanded(sys.argv[1:] if argv is None else argv)
    try:
        whole = settings_file.merged(words)
    except ValueError as error:
        say("error", error)
        return _MISUSED
    arguments = parser().parse_args(whole)
    arguments.command = shlex.join(["nnlsfast", *whole])
    return contextvars.copy_context().run(_run, arguments, words)


def _expanded(words: Sequence[str]) -> list[str]:
    """Windows' shells leave wildcards to the program. The name of an output is never one."""
    found = []
    for before, word in zip(["", *words], words, strict=False):
        is_pattern = ("*" in word or "?" in word) and not os.path.exists(word) and before not in _OUTPUT_FLAGS
        found += (sorted(glob.glob(word)) if is_pattern else []) or [word]
    return found


def _run(arguments: argparse.Namespace, words: Sequence[str]) -> int:
    is_command_line.set(True)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", module="astropy")  # old headers break the standard in many harmless ways
        warnings.showwarning = _show_warning
        try:
            protection.check_report_flag(words)
            arguments.run(arguments)
        except KeyboardInterrupt:
            say("error", "interrupted")
            return _INTERRUPTED
        except Exception as error:
            if os.environ.get("NNLSFAST_TRACEBACK"):
                raise
            say("error", str(error) or type(error).__name__)
            return _FAILED
    return 0
