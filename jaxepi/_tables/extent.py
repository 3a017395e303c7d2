"""Refusing a workbook before the reader allocates the whole rectangle that its cells span."""

import io
import re
import zipfile
from pathlib import Path
from typing import IO
from xml.parsers import expat

from jaxepi._base.errors import InputError
from jaxepi._tables.decoding import MIB

MOST_UNPACKED_BYTES = 1024 * MIB
MOST_CELLS = 30_000_000
SMALLER = "Save the rows and columns that you need as a file of their own."

_USUAL_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>/]*(/?)>')


def column_number(letters: str) -> int:
    """The place, counted from 1, of a column such as AB."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def check_extent(path: Path, data: bytes) -> None:
    """Refuse an xlsx or ods file that unpacks to too much, or has a cell too far out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES // MIB
            raise InputError(f"{path} unpacks to more than the limit of {limit} MiB. {SMALLER}")
        for name in archive.namelist():
            with archive.open(name) as file:
                if name == "content.xml":
                    height, width = _Extent().of(file)
                elif re.search(r"sheet[^/]*(/[^/]+)?\.xml$", name, re.IGNORECASE):
                    height, width = _xlsx_extent(file.read())
                else:
                    continue
            if height * width > MOST_CELLS:
                raise InputError(
                    f"{path} has a sheet of {height:,} rows by {width:,} columns, past the limit "
                    f"of {MOST_CELLS:,} cells. Delete any stray cell far from the table. {SMALLER}"
                )


def _xlsx_extent(content: bytes) -> tuple[int, int]:
    """A pattern is far quicker than a parser, and serves if all cells are in the usual form."""
    count, height, letters = 0, 0, set()
    for cell in _USUAL_CELL.finditer(content):
        count += 1
        if not cell[3]:
            letters.add(cell[1])
            height = max(height, int(cell[2]))
    if not count or count != sum(1 for _ in re.finditer(rb"[<:]c[\s>]", content)):
        return _Extent().of(io.BytesIO(content))
    return height, max((column_number(each.decode()) for each in letters), default=0)


class _Extent:
    """The largest rectangle that a sheet's filled cells span, in either format's XML."""

    def __init__(self) -> None:
        self.row = self.column = self.height = self.width = 0
        self.largest = (0, 0)

    def of(self, file: IO[bytes]) -> tuple[int, int]:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.ParseFile(file)
        return self.largest

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        given = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        if tag == "table":
            self.row = self.height = self.width = 0
        elif tag in ("row", "table-row"):
            self.row = int(given.get("r", self.row + int(given.get("number-rows-repeated", 1))))
            self.column = 0
        elif tag == "c" and (place := re.fullmatch(r"([A-Za-z]+)(\d+)", given.get("r", ""))):
            self.column, self.row = column_number(place[1]), int(place[2])
        elif tag in ("c", "table-cell", "covered-table-cell"):
            self.column += int(given.get("number-columns-repeated", 1))
        if tag in ("v", "is", "f", "p") or given.keys() & {"value-type", "value", "formula"}:
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            if self.height * self.width > self.largest[0] * self.largest[1]:
                self.largest = (self.height, self.width)
