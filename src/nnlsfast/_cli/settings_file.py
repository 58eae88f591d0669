"""`--settings`: the flags of `nnlsfast deconvolve` as a TOML file, in both directions."""

import argparse
import json
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nnlsfast._cli import deconvolve_flags, inputs

_NOT_FLAGS = "files", "settings", "help"
# What is written where, and how the command behaves, which change no result.
_NOT_SAVED = (
    "output",
    "catalog",
    "report",
    "model",
    "residual",
    "background_out",
    "extended",
    "overwrite",
    "quiet",
    "workers",
)


def merged(words: Sequence[str]) -> list[str]:
    """The words of a command, with those flags of its settings that it does not give itself."""
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    finder.add_argument("--settings", type=Path, nargs="?")
    if words[:1] != ["deconvolve"] or not (path := finder.parse_known_args(words)[0].settings):
        return list(words)
    end = words.index("--") if "--" in words else len(words)
    short = {"-o": "--output", "-q": "--quiet"}
    given = {short.get(word[:2], word.partition("=")[0]) for word in words[:end]}
    flags = {name: value for name, value in _read(path).items() if f"--{name}" not in given}
    return [*words[:end], *as_words(flags), *words[end:]]


def _read(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise ValueError(f"cannot read --settings {path} ({error.strerror}): check its name") from None
    except UnicodeDecodeError:
        raise ValueError(f"--settings {path} is not in UTF-8, as TOML must be: save it in that encoding") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"--settings {path} is not TOML ({error}): write a flag in each line, as in smoothing = 1.5 or "
            "psf = 'C:\\data\\psf.tif', with text in single quotes"
        ) from None
    flags = dict[str, Any]()
    known = _defaults()
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known or name in _NOT_FLAGS or (isinstance(value, dict) and name != "option"):
            raise ValueError(
                f"--settings {path} has {key}, which is not a flag: use the names in --help, with no dashes"
            )
        if isinstance(value, bool) != isinstance(known[name], bool) and name != "report":
            wanted = "true or false, without quotes" if isinstance(known[name], bool) else "a number or a text"
            raise ValueError(f"--settings {path} has {key} = {value!r}: write {wanted}")
        if name.replace("_", "-") in flags:
            raise ValueError(f"--settings {path} has {key} twice: remove one")
        flags[name.replace("_", "-")] = value
    return flags


def _defaults() -> dict[str, Any]:
    deconvolve_flags.add_arguments(parser := argparse.ArgumentParser())
    return vars(parser.parse_args(["", "--output="]))


def as_words(flags: Mapping[str, Any]) -> Iterator[str]:
    """With equals signs, so that no flag takes the word after it."""
    for name, value in flags.items():
        if isinstance(value, dict):
            value = [f"{key}={json.dumps(one)}" for key, one in value.items()]
        is_repeated = isinstance(value, list) and not all(isinstance(one, int | float) for one in value)
        for one in value if is_repeated else [value]:
            if one is not False:
                yield f"--{name}" if one is True else f"--{name}={_joined(one)}"


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def flags_of(
    arguments: argparse.Namespace, psf_files: Sequence[Path], name_of: Callable[[Path], str] = os.path.abspath
) -> dict[str, Any]:
    """Those that decide a result and differ from their defaults. `name_of` gives the text for a file."""
    values = {**vars(arguments), "psf": [str(path) for path in psf_files] or arguments.psf}
    read = {path for path in (*psf_files, *inputs.field_files(arguments)) if path.exists()}

    def saved(name: str, value: Any) -> Any:
        if name in deconvolve_flags.LENGTHS:
            return (
                [f"{one:.10g}nm" for group in value for one in group] if isinstance(value, list) else f"{value:.10g}nm"
            )
        if isinstance(value, list):
            return [saved(name, one) for one in value]
        if not isinstance(value, str | Path):
            return value
        path, part = inputs.file_and_part(str(value))
        return name_of(path) + (f"[{part}]" if part else "") if path in read else str(value)

    return {
        name.replace("_", "-"): saved(name, values[name])
        for name, default in _defaults().items()
        if name not in (*_NOT_FLAGS, *_NOT_SAVED) and values[name] != default
    }


def as_toml(flags: Mapping[str, Any]) -> str:
    """JSON's texts, numbers and lists are TOML's too."""
    lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in flags.items())
    return "# To restore other images in the same way, pass this file as --settings.\n" + "".join(lines)
