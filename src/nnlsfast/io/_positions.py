"""Read a table of positions: ECSV and FITS through Astropy, and CSV as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources import catalogue
from nnlsfast._util.extras import require
from nnlsfast.io import _catalogue, _files

_DELIMITERS = ",;\t|"
_HEADING = re.compile(r"#?\s*([xyz])\s*(?:[(\[](.*)[)\]])?", re.IGNORECASE)  # as in "X" or "x [nm]"
_SUMMARIES = {"Total", "Sum", "Mean", "SD", "Min", "Max"}  # labels of rows that spreadsheets and ImageJ add
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def read_places(path: Path) -> NDArray[np.float64]:
    """The columns `z`, `y` and `x`, as far as the table has them."""
    form = _catalogue.format_of(path)
    tables = require("astropy.table", "files", "a table of sources")
    with _files.reading(path):
        content = (
            path.read_text("utf-8-sig", "replace") if form == "ascii.csv" else tables.Table.read(path, format=form)
        )
    if isinstance(content, str):
        content = tables.Table([tables.Column(values, name, unit=unit) for name, unit, values in _csv(content, path)])
    if {"x", "z"} == set(content.colnames) & {*"xyz"}:  # an XZ scan, whose rows are depths
        content.rename_column("z", "y")
    return cast(NDArray[np.float64], catalogue.places_in(content, str(path)))


def _csv(text: str, path: Path) -> Iterator[tuple[str, str | None, list[float]]]:
    """The name, the unit and the values of each column of positions. Titles, comments and summaries are skipped."""
    if "\0" in text:
        raise ValueError(f"{path} is not plain text, but perhaps UTF-16 or a workbook: save it as CSV UTF-8")
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
        if (start := next((k for k, (_, row) in enumerate(rows) if "x" in _headings(row, path)), None)) is not None:
            break
    else:
        first = text.strip().partition("\n")[0][:80]
        raise ValueError(
            f"{path} has no column named x, and starts with {first!r}: name the positions x and y, and z in a volume"
        )
    heading = rows[start][1]
    body = [(line, row) for line, row in rows[start + 1 :] if not row[0].startswith("#")]
    while body and _SUMMARIES.intersection(body[-1][1]):
        body.pop()
    for line, row in body:
        if any(row[len(heading) :]):
            raise ValueError(f"{path} has more cells than headings in line {line}: write decimals with a point")
    for name, (column, unit) in _headings(heading, path).items():
        cells = {line: row[column] if column < len(row) else "" for line, row in body}
        yield name, unit, _numbers(cells, name, path)


def _headings(row: list[str], path: Path) -> dict[str, tuple[int, str | None]]:
    """The place and the unit of each position's column. A name in lower case overrules one in capitals."""
    found: dict[str, tuple[int, str | None]] = {}
    for column, cell in enumerate(row):
        if match := _HEADING.fullmatch(cell):
            if row.count(cell) > 1:
                raise ValueError(f"{path} has two columns named {cell}: remove one")
            if match[1].islower() or match[1].lower() not in found:
                found[match[1].lower()] = column, match[2] and match[2].strip().replace("px", "pix")
    return found


def _numbers(cells: dict[int, str], name: str, path: Path) -> list[float]:
    """From the text in each line. A comma is a decimal mark, unless the column leaves that in doubt."""
    marked = {line: cell for line, cell in cells.items() if "," in cell}
    is_mixed = marked and any("." in cell for cell in cells.values())
    if is_mixed or (marked and all(map(_THOUSANDS.fullmatch, marked.values()))):
        line, cell = next(iter(marked.items()))
        raise ValueError(
            f"{path} has {name} = {cell} in line {line}, whose comma may mark decimals or thousands: "
            "write decimals with a point, and thousands with no mark"
        )
    values = []
    for line, cell in cells.items():
        try:
            values.append(float(cell.replace(",", ".")))
        except ValueError:
            raise ValueError(
                f"{path} has {name} = {cell!r} in line {line}: write a number, or delete the line"
            ) from None
    return values
