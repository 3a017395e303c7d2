"""The arguments of `read_series` and `read_array`, checked and in one form."""

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxepi._base.errors import InputError, listing
from jaxepi._tables.decoding import folded
from jaxepi._tables.sheets import Cell, Sheet, compared, open_sheets, shown

Name = str | int
_CHOICES: dict[str, Sequence[object]] = {
    "bound": ("lower", "upper"),
    "decimal": (".", ","),
    "day_first": (True, False),
    "percent": ("number", "fraction"),
    "censored": ("missing", "half"),
    "duplicates": ("sum", "mean", "first", "last", "count"),
    "weeks": ("iso", "mmwr"),
    "ranges": ("start", "middle", "end"),
    "every": ("day", "week", "month", "year"),
    "cumulative": (True, False),
    "corrections": ("keep", "missing", "zero", "earlier"),
}


@dataclass(frozen=True)
class Request:
    """Which cells of a table are wanted, and how they are written.

    Attributes:
        value: The columns of values, each with the label of its stratum if it was given one.
        several: Whether those columns are strata, even if there is only one.
        by: The column of each axis' labels.
    """

    path: Path
    time: tuple[str, ...] = ()
    value: Mapping[str, str | None] = field(default_factory=dict)
    several: bool = False
    where: Mapping[str, list[Cell]] = field(default_factory=dict)
    by: Mapping[str, str] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    exclude: Sequence[Cell] = ()
    missing: Sequence[Cell] = ()
    zero: Sequence[Cell] = ()
    bound: str | None = None
    sheet: Name | None = None
    header: int | None = None
    rows: tuple[int, int] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    percent: str | None = None
    censored: str | None = None
    duplicates: str | None = None
    weeks: str | None = None
    year: int | None = None
    ranges: str | None = None
    every: str | None = None
    cumulative: bool | None = None
    corrections: str | None = None

    @property
    def columns(self) -> list[str]:
        """The names that the header must have."""
        return [*self.time, *self.value, *self.where, *(() if self.several else self.by.values())]

    @cached_property
    def excluded(self) -> frozenset[str]:
        return frozenset(compared(each) for each in self.exclude)

    def renamed(self, label: str) -> str:
        return self.rename.get(folded(label), label)

    def sheets(self) -> list[Sheet]:
        labels = [shown(x) for each in (*self.where.values(), self.exclude) for x in each]
        names = [*self.columns, *labels, *self.rename]
        return open_sheets(self.path, names, self.sheet, self.encoding, self.separator)


def checked_request(path: Any, **given: Any) -> Request:
    """A `Request` from arguments as users write them. None stands for the default."""
    options = {name: each for name, each in given.items() if each is not None}
    if isinstance(options.get("weeks"), str):
        options["weeks"] = options["weeks"].lower()
    for name in _CHOICES.keys() & options.keys():
        _check(name, options[name], _CHOICES[name])
    if "%" not in str(options.get("time_format", "%")):
        _check("time_format", options["time_format"], ("number", "serial", "%d.%m.%Y"))
    separator = options.get("separator", ",")
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or "\0" in str(path):
        raise InputError(f"A table is given as the path of a file on this computer, not {path!r}.")
    where, rename = options.get("where", {}), options.get("rename", {})
    if not isinstance(where, Mapping):
        raise InputError('where must map columns to labels, as in {"Country Code": "ZAF"}.')
    if not isinstance(rename, Mapping):
        raise InputError('rename must map the table\'s labels to yours, as in {"0 to 4": "0-4"}.')
    for name, least, most in (("header", 1, 10**9), ("year", 1000, 2999)):
        if name in options and not (_whole(options[name]) and least <= options[name] <= most):
            raise InputError(f"{name} must be a whole number from {least}, not {options[name]!r}.")
    if "rows" in options:
        rows = options["rows"] = tuple(_listed(options["rows"]))
        if len(rows) != 2 or not all(map(_whole, rows)) or not 1 <= rows[0] <= rows[1]:
            raise InputError(f"rows must be the first and last row, as in [5, 20], not {rows}.")
    for name in ("missing", "zero", "exclude"):
        options[name] = _cells(options.get(name, ()))
    options["where"] = {str(column): _cells(wanted) for column, wanted in where.items()}
    options["rename"] = {folded(str(old)): str(new) for old, new in rename.items()}
    options["time"] = tuple(map(str, _listed(options.get("time", ()))))
    by = options.get("by", ())
    pairs = by.items() if isinstance(by, Mapping) else ((each, each) for each in _listed(by))
    options["by"] = {str(axis): str(column) for axis, column in pairs}
    if options.get("cumulative") and "bound" in options:
        raise InputError("The bounds of running totals say nothing of their differences' bounds.")
    options |= _values(options["value"]) if "value" in options else {}
    for column in (column for column, wanted in options["where"].items() if not wanted):
        raise InputError(f"where has an empty list of labels for {column!r}.")
    return Request(Path(os.path.expanduser(path)), **options)


def _values(value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping):
        columns = [(str(c), " / ".join(map(str, _listed(label)))) for label, c in value.items()]
    else:
        columns = [(str(column), None) for column in _listed(value)]  # type: ignore[misc]
    if not columns or len(dict(columns)) < len(columns):
        raise InputError(f"value must name one or more columns, each once, not {value!r:.80}.")
    return {"value": dict(columns), "several": _many(value)}


def _check(option: str, given: object, choices: Sequence[object]) -> None:
    if given not in choices:
        raise InputError(f"{option} must be one of {listing(choices)}, not {given!r}.")


def _whole(given: object) -> bool:
    return isinstance(given, numbers.Integral) and not isinstance(given, bool)


def _many(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _listed(given: Any) -> list[Any]:
    return list(given) if _many(given) else [given]


def _cells(given: object) -> list[Cell]:
    def cell(each: object) -> Cell:
        if isinstance(each, numbers.Real) and not isinstance(each, bool):
            return float(each)
        return "" if each is None else str(each)

    return [cell(each) for each in _listed(given)]
