"""Errors and warnings that carry the options which settle them, for `jaxepi data` to follow."""

import inspect
import json
import re
import warnings
from collections.abc import Iterable
from typing import Any

from jaxepi._base.errors import InputError

_REMARK = r"(?:[ .,:()\[\]*†‡§¹²³]|(?:prov|prel|proj|revis|forec|est)[a-z]*\b|total|final|[a-z]\b)*"
_REMARKED = re.compile(rf"(?=.{{,40}}$){_REMARK}([12]\d{{3}}){_REMARK}", re.IGNORECASE)


class TableError(InputError):
    """A table that cannot be read as asked. `options` are the likeliest way to read it."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


class TableWarning(UserWarning):
    """Something that was left out or assumed. `options` agree to it."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


def warn(message: str, **options: Any) -> None:
    """Warn at the line of the user's program that asked for the table."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxepi."):
        frame, level = frame.f_back, level + 1
    warnings.warn(TableWarning(message, **options), stacklevel=level)


def written(value: Any) -> str:
    """Text, numbers or a list of them, in a form that both Python and TOML accept."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", text)


def years_meant(labels: Iterable[str]) -> dict[str, str]:
    """The year of each label that only adds a remark to it, as `2020 (prov)` does."""
    found = ((label, _REMARKED.fullmatch(label)) for label in labels)
    return {label: match[1] for label, match in found if match}


def renaming(labels: Iterable[str]) -> str:
    """The advice to read such labels as their years, if there are any."""
    years = years_meant(labels)
    return f" To read the year without its remark, give rename={written(years)}." * bool(years)
