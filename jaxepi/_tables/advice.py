"""Errors and warnings that carry the options which resolve them, for `jaxepi data` to follow."""

import json
import re
from collections.abc import Iterable
from typing import Any

from jaxepi._base import errors
from jaxepi._base.errors import InputError

_REMARK = r"(?:[ .,:()\[\]*†‡§¹²³]|(?:prov|prel|proj|revis|forec|est)[a-z]*\b|total|final|[a-z]\b)*"
_REMARKED = re.compile(rf"(?=.{{,40}}$){_REMARK}([12]\d{{3}}){_REMARK}", re.IGNORECASE)


class Advice(Exception):
    """A message about a table, with the `options` of the reader that would resolve it."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


class TableError(Advice, InputError):
    """A table cannot be read as asked."""


class TableWarning(Advice, UserWarning):
    """Something in a table was left out or assumed."""


def warn(message: str, **options: Any) -> None:
    errors.warn(TableWarning(message, **options))  # type: ignore[arg-type]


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
