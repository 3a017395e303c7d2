"""`read_series`: a time series from a table, or a message that says what is unclear."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from jaxepi._tables.reading import read
from jaxepi._tables.request import Name, checked_request


def read_series(
    path: str | os.PathLike[str],
    time: Name | Sequence[Name] | None = None,
    value: Name | Sequence[Name] | Mapping[Any, Name] | None = None,
    where: Mapping[Any, object] | None = None,
    *,
    bound: Literal["lower", "upper"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    missing: Sequence[str | float] = (),
    percent: Literal["number", "fraction"] | None = None,
    censored: Literal["missing", "half"] | None = None,
    duplicates: Literal["sum", "mean", "first", "last", "count"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
    ranges: Literal["start", "middle", "end"] | None = None,
    every: Literal["day", "week", "month", "year"] | None = None,
    cumulative: bool = False,
    corrections: Literal["keep", "missing", "zero", "earlier"] | None = None,
    zero: Sequence[str] = (),
    by: Name | Sequence[Name] | Mapping[str, Name] | None = None,
    rename: Mapping[Any, str] | None = None,
    exclude: Sequence[str | float] = (),
    header: int | None = None,
    rows: Sequence[int] | None = None,
) -> Any:
    """Read a time series from a CSV, TSV, xlsx, xls or ods file, as it was published.

    The table may be long or have its times across the columns, with titles above and notes below.
    A column is given by its heading, in any case and spacing, or by its place counted from 1, or
    by its letter. Where a file is ambiguous, the error names the option that settles it.

    Args:
        path: The file, of at most 256 MiB.
        time: The column of times, or several that make one, as in `["YEAR", "WEEK"]`. Not needed
            if the times run across, or if one column plainly holds them.
        value: The column of values. Not needed if the times run across, or if only one is left.
            A list of columns, or a mapping from labels to columns, reads each as a stratum.
        where: The label, or any of a list of labels, that a row must have in each named column.
        bound: Read this bound in place of the value: from a column such as `2010_lower` or
            `cases_hi`, from a `Low` or `High` beside it, or from cells such as `23 [20-25]`.
        sheet: The sheet of a workbook, by name or counted from 1.
        encoding: The encoding of a text file, such as "cp1251".
        separator: The character between the cells of a text file.
        decimal: The decimal mark, which settles `1,250`.
        day_first: Whether `01/02/2024` is 1 February.
        time_format: "number", "serial" (a spreadsheet's day count) or a `strptime` pattern.
        missing: Marks of a gap, such as -999, besides the usual `..`, `NA` and empty cells.
        percent: Whether `12%` is the "number" 12, as by default, or the "fraction" 0.12.
        censored: A cell such as `<500` is NaN, with a warning. "missing" drops the warning;
            "half" reads `<500` as 250.
        duplicates: How to combine rows that have the same time. By default they are an error.
            "count" counts the rows of a line list, with zeros between.
        weeks: Whether epidemiological weeks are "iso" (from Monday) or "mmwr" (from Sunday).
            A week is indexed by its first day.
        year: The year of the first row, where weeks or months have none, or dates have only
            two digits of it.
        ranges: Which point of a range of dates is its time; by default, the "end".
        every: Gather dates into these periods, by the rule in `duplicates`.
        cumulative: The values are running totals: take their differences. The first time has
            none, and is left out.
        corrections: What to do with a negative count: "keep" it, make it "missing" or "zero", or
            take it from the "earlier" counts, which keeps the total.
        zero: Marks that mean 0, such as "-".
        by: The columns whose labels are strata, or a mapping from the model's axes to them. With
            a list of value columns, it may also name their axis; under a header of several
            rows, an axis for each row.
        rename: New labels for strata. Those that share one are combined by `duplicates`.
            It also gives the time of a cell such as `2020 (prov)`.
        exclude: Labels of rows, and headings of columns, to leave out.
        header: The number of the header's row, if it is not found.
        rows: The numbers of the first and last rows to read, where a sheet has several tables.

    Returns:
        A pandas Series of floats in order of time, NaN at gaps; or, for strata, a DataFrame with
        a column for each. Years and other numbers give a numeric index, dates a `DatetimeIndex`.
        `attrs["censored"]` maps each censored time to the text of its cell.

    Raises:
        InputError: If the file cannot be read, or can be read in more than one way.

    Example:
        >>> je.read_series("ili.csv", time=["YEAR", "WEEK"], value="ILITOTAL", weeks="mmwr")
    """
    return read(checked_request(**locals())).data
