"""A file as rows of cells, whether it is delimited text or a workbook."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxepi._base.errors import InputError, unknown
from jaxepi._tables.advice import TableError
from jaxepi._tables.decoding import MIB, decode, folded, plain, read_bytes, unicode_encoding
from jaxepi._tables.extent import SMALLER, check_extent

MOST_BYTES = 256 * MIB
HEAD_ROWS = 1000

Cell = str | float | datetime.date


class Row(NamedTuple):
    """The cells of one row, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def texts(self) -> list[str]:
        """The cells that are not blank, as they are shown."""
        return [text for text in map(shown, self.cells) if text]


@dataclass(frozen=True)
class Sheet:
    """Rows that can be gone through more than once, without all being held in memory."""

    place: str
    rows: Callable[[], Iterator[Row]]
    name: str | None = None
    separator: str | None = None
    guessed_encoding: bool = False

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self.rows(), HEAD_ROWS))

    def error(self, row: int, message: str, **options: Any) -> TableError:
        return TableError(f"{self.place}, row {row}: {message}", **options)


def shown(cell: Cell) -> str:
    """A cell as a person would write it."""
    return f"{cell:.15g}" if isinstance(cell, float) else plain(str(cell))


def compared(cell: Cell) -> str:
    """A cell as it is compared: whatever its case, spacing or Unicode form."""
    return folded(shown(cell))


def open_sheets(
    path: Path,
    names: Iterable[str],
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> list[Sheet]:
    """The sheets of a workbook, or the ways to split a text file, the likeliest first.

    The content says which it is, as many a file named `.xls` is text.
    """
    data = read_bytes(path, MOST_BYTES, SMALLER)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, data, sheet)
    if data.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed. Unpack it first.")
    text = decode(path, data, encoding, names).replace("\x00", "").rstrip("\x1a")
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError(f"{path} is a web page or XML, not a table. Save the table as CSV.")
    if sheet is not None:
        raise InputError(f"{path} is a text file and has no sheets. Leave out sheet.")
    declared = re.match(r'"?sep=(.)"?\s', text, re.IGNORECASE)
    marks = separator or (declared[1] if declared else "\t;|,")
    lines = text[:200_000].splitlines()[:2000]
    content = text.encode()
    guessed = (
        encoding is None and unicode_encoding(data) == "utf-8-sig" and len(content) > len(data)
    )
    sheets = [
        Sheet(str(path), partial(_delimited, path, content, mark), None, mark, guessed)
        for mark in sorted(marks, key=lambda mark: -_regularity(lines, mark))
    ]
    if separator is None and re.match(r"\w+(,\w+)*\\\w+\t", text):
        rows = partial(_eurostat, partial(_delimited, path, content, "\t"))
        sheets.insert(0, Sheet(str(path), rows, None, "\t", guessed))
    return sheets


def _eurostat(rows: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """Eurostat packs all the labels into the first cell, under `sex,age,geo\\time`."""
    for row in rows():
        labels = str(row.cells[0]).partition("\\")[0].split(",")
        yield Row(row.number, [*labels, *row.cells[1:]])


def _regularity(lines: list[str], mark: str) -> int:
    """How many lines agree on a number of fields, when split at `mark`."""
    counts = Counter(re.sub(r'"[^"]*"', "", line).count(mark) for line in lines)
    return max((lines for fields, lines in counts.items() if fields), default=0)


def _delimited(path: Path, content: bytes, mark: str) -> Iterator[Row]:
    record: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""):
            record.append(line)
            yield line

    split = partial(csv.reader, delimiter=mark, skipinitialspace=True)
    number = 1
    try:
        for cells in split(lines()):
            if len(record) > 1:
                list(split(record, strict=True))  # An open quote must not swallow later rows.
            if "".join(cells).strip():
                yield Row(number, list(cells))
            number += len(record)
            record.clear()
    except csv.Error:
        raise InputError(
            f"{path}, row {number}: a quotation mark is not closed, or a cell is too long. "
            "Close the mark or remove it."
        ) from None


def _workbook(path: Path, data: bytes, sheet: str | int | None) -> list[Sheet]:
    try:
        if data.startswith(b"PK"):
            check_extent(path, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        found = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in found if each.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [_sheet_name(path, [each.name for each in found], sheet)]
        return [_worksheet(path, book.get_sheet_by_name(name)) for name in names]
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise InputError(
            f"{path} cannot be opened as a workbook ({error}). If it is an archive, unpack it; "
            "if it is damaged or has a password, save it again."
        ) from None


def _sheet_name(path: Path, names: list[str], sheet: str | int) -> str:
    """A sheet by name, or else by its place counted from 1."""
    for name in names:
        if folded(name) == folded(str(sheet)):
            return name
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise unknown("sheet", sheet, names, str(path))


def _worksheet(path: Path, sheet: Any) -> Sheet:
    grid = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(grid) and left < len(grid[top]) and isinstance(grid[top][left], str):
            for cells in grid[top + 1 : bottom + 1]:  # A merged label belongs to all its rows.
                cells[left] = grid[top][left]

    def rows() -> Iterator[Row]:
        for number, cells in enumerate(grid, 1):
            if any(str(cell).strip() for cell in cells):
                yield Row(number, [_cell(cell) for cell in cells])

    return Sheet(f"{path}, sheet {sheet.name!r}", rows, name=sheet.name)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return value if isinstance(value, datetime.date) else str(value)
