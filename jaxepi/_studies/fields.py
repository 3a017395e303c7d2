"""The kinds of value that a study file holds, each with a message for a wrong one."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from jaxepi._base.errors import hint

SBML = (".xml", ".sbml")


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < math.inf:
        text = ", with no quotation marks and no arithmetic" if isinstance(value, str) else ""
        raise ValueError(f"must be a finite number{text}, not {value!r:.60}.")
    return value


def check_positive(value: Any) -> float:
    if _number(value) <= 0:
        raise ValueError(f"must be more than 0, not {value}.")
    return value


def _share(value: Any) -> float:
    if not 0 < _number(value) < 1:
        raise ValueError(f"must lie between 0 and 1, not {value}.")
    return value


def _whole(value: Any) -> int:
    if _number(value) < 0 or value != int(value):
        raise ValueError(f"must be a whole number, 0 or more, not {value}.")
    return int(value)


def _shape(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list):
        _number(value)
        return ()
    shapes = {_shape(each) for each in value}
    if len(shapes) != 1:
        raise ValueError("must be a list of numbers, or of lists that are all of one length.")
    return (len(value), *shapes.pop())


def check_numbers(value: Any) -> Any:
    _shape(value)
    return value


def _measured(value: Any) -> float:
    return value if isinstance(value, float) and math.isnan(value) else _number(value)


def check_time(value: Any) -> float | datetime.date:
    try:
        if isinstance(value, str) and value.count("-") == 2:
            moment = datetime.datetime.fromisoformat(value)
            return moment if len(value) > 10 else moment.date()
        return value if isinstance(value, datetime.date) else _number(value)
    except ValueError:
        shown = f"{value!r:.60}"
        raise ValueError(f"must be a number, or a date such as 2020-03-01, not {shown}.") from None


def _number_or_name(value: Any) -> float | str:
    return value if isinstance(value, str) else check_positive(value)


def check_value(value: Any) -> Any:
    """Numbers, or the name of a parameter."""
    if isinstance(value, dict):
        raise ValueError("must be numbers or a name. Put a labelled value under [parameters].")
    return value if isinstance(value, str) else check_numbers(value)


def names_in(*values: Any) -> list[str]:
    """The texts among these values, and in the lists and tables among them."""
    found = []
    for value in values:
        if isinstance(value, list | dict):
            found += names_in(*(value.values() if isinstance(value, dict) else value))
        elif isinstance(value, str):
            found.append(value)
    return found


def spelling(name: str) -> str:
    """A keyword as it is compared: whatever its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name)).casefold()


def spelt_as(name: str, choices: Iterable[str]) -> str | None:
    """The choice that a name means, however it is spelt."""
    return next((each for each in choices if spelling(each) == spelling(name)), None)


def keyword(choices: Any, *, plural: bool = False) -> BeforeValidator:
    """Reads any spelling of one of a `Literal`'s words as that word."""
    words = {spelling(each): each for each in get_args(choices)}
    words |= {f"{key}s": word for key, word in words.items() if plural}
    return BeforeValidator(lambda v: words.get(spelling(v), v) if isinstance(v, str) else v)


Number = Annotated[float, PlainValidator(_number)]
Positive = Annotated[float, PlainValidator(check_positive)]
Share = Annotated[float, PlainValidator(_share)]
Whole = Annotated[int, PlainValidator(_whole)]
Measured = Annotated[float, PlainValidator(_measured)]
Numbers = Annotated[Any, PlainValidator(check_numbers)]
Time = Annotated[float | datetime.date, PlainValidator(check_time)]
NumberOrName = Annotated[float | str, PlainValidator(_number_or_name)]
Scalar = Annotated[float | str, PlainValidator(lambda v: v if isinstance(v, str) else _number(v))]
Value = Annotated[Any, PlainValidator(check_value)]
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Texts = Annotated[list[str], Listed]


class Section(BaseModel):
    """A table of the file. A key that it does not know is an error, with the nearest name."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")
    # The key that a bare value stands for, as in `mu = 0.1` for `mu = {value = 0.1}`.
    shorthand: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given if cls.shorthand is None else {cls.shorthand: given}
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in known and cls.model_config["extra"] == "forbid":
                top = key in ("format", "title", "description", "limits", "credit")
                advice = "It belongs above the first [section]." if top else hint(key, known)
                raise ValueError(f"has an unknown key {key!r}. {advice}")
        return given

    @model_validator(mode="after")
    def _checked(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        """Raise a `ValueError` if the keys do not go together."""

    def reads(self) -> list[str]:
        """The names of parameters or priors that its own keys may refer to."""
        return []

    def all_reads(self) -> list[str]:
        """`reads` of this section and of every one inside it."""
        found = self.reads()
        for _, value in self:
            inner = value.values() if isinstance(value, dict) else value
            for each in inner if isinstance(value, list | tuple | dict) else [value]:
                found += each.all_reads() if isinstance(each, Section) else []
        return found

    def given(self, *names: str) -> list[str]:
        """Which of these keys the file sets."""
        return [name for name in names if name in self.model_fields_set]
