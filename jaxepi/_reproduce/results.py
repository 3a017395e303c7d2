"""What a reproduction holds: tables of verdicts, and the numbers behind each figure."""

import dataclasses
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from jaxepi._base.errors import InputError

Progress = Callable[[str], Any]


@dataclass(frozen=True)
class Row:
    """One quantity or claim, as text, with any computed `value` and its standard `error`."""

    quantity: str
    printed: str
    computed: str
    verdict: str
    value: float | None = None
    error: float | None = None


@dataclass(frozen=True)
class Table:
    """Rows on one subject, with a note on how they were found."""

    title: str
    rows: Sequence[Row]
    note: str = ""

    def __getitem__(self, quantity: str) -> Row:
        return {row.quantity: row for row in self.rows}[quantity]

    def __str__(self) -> str:
        cells = [("Quantity", "Printed", "Computed", "Verdict")]
        cells += [(row.quantity, row.printed, row.computed, row.verdict) for row in self.rows]
        a, b, c, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [f"{w:<{a}}  {x:>{b}}  {y:>{c}}  {z}" for w, x, y, z in cells]
        return "\n".join([self.title, *lines, *textwrap.wrap(self.note, 100)])


@dataclass(frozen=True)
class Curve:
    """Points to draw. Curves that belong together share a `colour`, an index into the palette."""

    x: Any
    y: Any
    name: str | None = None
    colour: int = 0
    style: Literal["line", "dashed", "thin", "dots", "bars"] = "line"


@dataclass(frozen=True)
class Panel:
    """One pair of axes; `log` is for the vertical one."""

    title: str
    x: str
    y: str
    curves: Sequence[Curve]
    log: bool = False


@dataclass(frozen=True)
class Chart:
    """One figure; `name` is the stem of its file."""

    name: str
    title: str
    panels: Sequence[Panel]


Findings = tuple[list[Table], list[Chart]]


@dataclass(frozen=True, repr=False)
class Reproduction:
    """One paper's results."""

    paper: str
    title: str
    seed: int
    tables: Sequence[Table]
    charts: Sequence[Chart]

    def table(self, title: str) -> Table:
        """The first table whose title begins so."""
        for table in self.tables:
            if table.title.startswith(title):
                return table
        raise InputError(f"No table of {self.paper} has a title that begins {title!r}.")

    def to_dict(self) -> dict[str, Any]:
        """The tables, for JSON."""
        tables = [dataclasses.asdict(table) for table in self.tables]
        return {"paper": self.paper, "title": self.title, "seed": self.seed, "tables": tables}

    def __repr__(self) -> str:
        return "\n\n".join([textwrap.fill(self.title, 100), *map(str, self.tables)])
