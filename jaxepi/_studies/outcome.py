"""What a command gives back: tables and sentences, for a person or for a program."""

import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from jaxepi._base.text import csv_text, jsonable
from jaxepi._studies.cells import shown, shown_row

_NAME_COLUMNS = ("name", "parameter", "compartment", "quantity")


def say(*text: str) -> None:
    """Tell the user how the work is going, apart from the results."""
    print(*text, file=sys.stderr, flush=True)


@dataclass
class Table:
    """Rows under a header, with sentences on them and a way to draw them, each optional.

    `name` is its key in JSON and the stem of its files; `facts` are further keys for JSON. `draws`
    is the number of independent draws behind its statistics, which sets the digits that are shown.
    Where there is one draw, `errors` has the Monte Carlo error of each row, by its first cell.
    """

    name: str
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]
    notes: Sequence[str] = ()
    figure: Callable[[], Any] | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    draws: float | None = None
    errors: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = [[x.item() if hasattr(x, "item") else x for x in row] for row in self.rows]

    @classmethod
    def of(
        cls, name: str, title: str, records: Sequence[Mapping[str, Any]], *more: Any, **named: Any
    ) -> Self:
        """A table with a column for each key of the records."""
        header = list(dict.fromkeys(key for row in records for key in row))
        return cls(name, title, header, ([*map(r.get, header)] for r in records), *more, **named)

    def write(self, folder: Path) -> None:
        rows = ([None if cell != cell else cell for cell in row] for row in self.rows)  # NaN
        (folder / f"{self.name}.csv").write_bytes(csv_text(self.header, rows).encode())

    def text(self, descriptions: Mapping[str, str]) -> str:
        """The aligned table, with each name's description beside it or, for a column, below."""
        header, rows, left = [*self.header], [[*row] for row in self.rows], dict(descriptions)
        named = next((i for i, each in enumerate(header) if each in _NAME_COLUMNS), None)
        if named is not None and "description" not in header:
            words = [left.pop(_base_name(row[named]), "") for row in rows]
            if any(words):
                header.append("description")
                rows = [[*row, said] for row, said in zip(rows, words, strict=True)]
        columns = dict.fromkeys(map(_base_name, header)) if self.name == "simulation" else ()
        legend = [f"{name}: {left[name]}" for name in columns if name in left and named is None]
        lines = [
            [*map(shown, header)],
            *(shown_row(self.name, header, r, self.draws, self.errors) for r in rows),
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        wordy = [any(isinstance(row[i], str) for row in rows) for i in range(len(widths))]
        aligned = (
            "  ".join(
                cell.ljust(width) if left else cell.rjust(width)
                for cell, width, left in zip(line, widths, wordy, strict=True)
            ).rstrip()
            for line in lines
        )
        title = [shown(self.title)] if self.title else []
        return "\n".join([*title, *(aligned if rows else ()), *map(shown, [*legend, *self.notes])])

    def records(self) -> list[dict[str, Any]]:
        return [dict(zip(self.header, row, strict=True)) for row in self.rows]


def _base_name(entry: object) -> str:
    """The model's own name in an entry such as "beta[north]" or "initial.I"."""
    return str(entry).partition("[")[0].removeprefix("initial.")


@dataclass
class Outcome:
    """Tables, and notes on them.

    Attributes:
        facts: Further keys for JSON, which `prose` says in words.
        passed: False for a fit that failed its diagnostics.
        folder: Where files were written.
        descriptions: The model's words for its names, which the tables show.
    """

    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    prose: str = ""
    passed: bool = True
    folder: Path | None = None
    descriptions: Mapping[str, str] = field(default_factory=dict)

    def text(self) -> str:
        notes = ["\n".join(map(shown, self.notes))] if self.notes else []
        parts = [*(table.text(self.descriptions) for table in self.tables), self.prose, *notes]
        return "\n\n".join(filter(None, parts))

    def json(self) -> str:
        tables = {table.name: table.records() for table in self.tables}
        notes = [*(note for table in self.tables for note in table.notes), *self.notes]
        content = {**self.facts, **tables, "notes": notes, "folder": self.folder}
        content |= {"descriptions": dict(self.descriptions)} if self.descriptions else {}
        return json.dumps(jsonable(content), indent=2, default=str, allow_nan=False)
