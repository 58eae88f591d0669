"""A message names an option as its reader gives it: as an argument in Python, and as a flag on the command line."""

from contextvars import ContextVar

is_command_line = ContextVar("is_command_line", default=False)


def option(in_python: str, as_flag: str) -> str:
    return as_flag if is_command_line.get() else in_python
