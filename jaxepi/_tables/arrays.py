"""`read_array`: a labelled vector or matrix, such as a population by age or a contact matrix."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from jaxepi._tables.matrices import read_grid
from jaxepi._tables.request import Name, checked_request


def read_array(
    path: str | os.PathLike[str],
    value: Name | Sequence[Name] | Mapping[str, Name] | None = None,
    where: Mapping[Any, object] | None = None,
    *,
    by: Name | Sequence[Name] | Mapping[str, Name] | None = None,
    rename: Mapping[Any, str] | None = None,
    exclude: Sequence[str | float] = (),
    duplicates: Literal["sum", "mean", "first", "last"] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    rows: Sequence[int] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    percent: Literal["number", "fraction"] | None = None,
    censored: Literal["half"] | None = None,
    zero: Sequence[str] = (),
) -> Any:
    """Read a vector or a matrix from a table, ready to be a parameter or an initial value.

    The table may be a grid, with labels down its side and along its top or with none, or long,
    with a column of labels for each axis. The files and options are those of `read_series`.

    Args:
        path: The file.
        value: The column of values, or a list of them, where the table has others too.
        where: The label, or any of a list of labels, that a row must have in each named column.
        by: The columns of labels, one for each axis, or a mapping from the model's axes to them.
            By default they are the columns of text.
        rename: New labels. Entries that share one are combined by `duplicates`.
        exclude: Labels of rows, and headings of columns, to leave out.
        duplicates: How to combine entries that have the same labels.
        sheet: The sheet of a workbook, by name or counted from 1.
        header: The number of the header's row, if it is not found.
        rows: The numbers of the first and last rows to read.
        encoding: The encoding of a text file.
        separator: The character between the cells of a text file.
        decimal: The decimal mark.
        percent: Whether `12%` is the "number" 12, as by default, or the "fraction" 0.12.
        censored: "half" reads `<500` as 250. Otherwise such a cell is an error, as a gap is.
        zero: Marks that mean 0, such as "-" or "".

    Returns:
        A pandas Series for one axis, a DataFrame for two, and an xarray DataArray for more. Labels
        are text, in the order of the file; a square matrix has its columns in its rows' order.

    Raises:
        InputError: If the file cannot be read, can be read in more than one way, or has a gap.

    Example:
        >>> contacts = je.read_array("contacts.csv")
        >>> people = je.read_array("wpp.csv", "population", {"country": "ZAF"}, by="age")
    """
    return read_grid(checked_request(**locals()))
