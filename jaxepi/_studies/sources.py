"""The sections of a study file that take their numbers from a table, or list them."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from jaxepi._studies.fields import (
    Listed,
    Number,
    Positive,
    Scalar,
    Section,
    Texts,
    Time,
    Whole,
    check_numbers,
    keyword,
    names_in,
)

_Kind = Literal["piecewise", "interpolated"]
_Weeks = Literal["iso", "mmwr"]
Kind = Annotated[_Kind, keyword(_Kind)]


class ArrayOptions(Section):
    """The arguments of `read_array`, all of which `read_series` takes too."""

    where: dict[str, Any] | None = None
    by: Any = None
    rename: dict[str, str] | None = None
    exclude: Annotated[list[Any], Listed] = []
    sheet: Any = None
    header: Whole | None = None
    rows: list[Whole] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    zero: Annotated[list[Any], Listed] = []
    percent: Literal["number", "fraction"] | None = None
    censored: Literal["missing", "half"] | None = None
    duplicates: Literal["sum", "mean", "first", "last", "count"] | None = None


class ReaderOptions(ArrayOptions):
    """The arguments of `read_series` that say how a file is written."""

    time: Any = None
    day_first: bool | None = None
    time_format: str | None = None
    missing: Annotated[list[Any], Listed] = []
    weeks: Annotated[_Weeks, keyword(_Weeks)] | None = None
    year: Whole | None = None
    ranges: Literal["start", "middle", "end"] | None = None
    every: Literal["day", "week", "month", "year"] | None = None
    cumulative: bool | None = None
    corrections: Literal["keep", "missing", "zero", "earlier"] | None = None


class Tabled(ArrayOptions):
    """Numbers that may come from a table."""

    table: str | None = None
    value: Any = None
    scale: Positive = 1

    def check_columns(self) -> None:
        value = self.value
        names = value.values() if isinstance(value, dict) else value
        named = all(
            type(x) in (str, int) for x in (names if type(value) in (dict, list) else [value])
        )
        if value is not None and (self.table is None or not named):
            raise ValueError("has value, which here names a table's column. Numbers go in values.")

    def check_constant(self, *allowed: str) -> None:
        """Numbers given outright, or else an array in a table."""
        if self.table is not None:
            self.check_columns()
        elif stray := sorted(self.model_fields_set - {"value", "by", *allowed}):
            raise ValueError(f"is one fixed value, so it takes no {stray[0]}.")
        elif isinstance(self.value, dict) and self.by is None:
            raise ValueError('has values by label, so it needs their axis, as in by = "age".')
        elif self.value is not None:
            check_numbers(_without_labels(self.value))
        elif self.by is not None:
            raise ValueError("has by, but no value. For a fitted one, give by in its prior.")


def _without_labels(value: Any) -> Any:
    return list(map(_without_labels, value.values())) if isinstance(value, dict) else value


class Source(Tabled, ReaderOptions):
    """Values through time, from a table or written in the study."""

    times: list[Time] | None = None
    values: Any = None
    offset: Number = 0
    first: Time | None = Field(None, alias="from")
    until: Time | None = None

    def check_source(self, *allowed: str) -> None:
        options = (name for name in ReaderOptions.model_fields if name not in allowed)
        if self.table is None and (stray := self.given(*options)):
            raise ValueError(f"has {stray[0]}, which is for a table, but names no table.")
        if self.table is None and self.times is None:
            raise ValueError("needs a table, or times and values.")
        self.check_columns()
        count = len(self.values) if isinstance(self.values, list) else 0
        if self.given("times", "values") and not 0 < count == len(self.times or ()):
            raise ValueError(
                f"has {len(self.times or ())} times and {count} values. Give lists of one length."
            )


class Total(Section):
    """The people in some compartments, by default all; or their share of those `over` others."""

    shorthand = "name"
    name: Texts = []
    stratum: dict[str, Any] = {}
    by: Texts = []
    over: Annotated[Any, PlainValidator(lambda given: _denominator(given))] = None


def _denominator(given: Any) -> Total | list[str]:
    """A total of its own; or compartments, which are counted in the numerator's strata."""
    if isinstance(given, dict):
        return Total.model_validate(given)
    names = given if isinstance(given, list) else [given]
    if not all(isinstance(each, str) for each in names):
        raise ValueError('must list compartments, or be a total such as { name = "S" }.')
    return names


class Condition(Total):
    above: Scalar | None = None
    below: Scalar | None = None

    def check(self) -> None:
        if (self.above is None) == (self.below is None):
            raise ValueError("needs one of above and below.")

    def reads(self) -> list[str]:
        return names_in(self.above, self.below)


class Extrapolation(Section):
    """The arguments of `Extrapolated`, whose peers are a panel's units."""

    scale: Number
    damping: Number = 0
    over: Whole = 3
    low: Number | None = None
    high: Number | None = None
    pooling: Number = 0


class Fixed(Source):
    shorthand = "value"
    kind: Kind | None = None
    values: Any = None
    transpose: bool = False
    reciprocal: str | None = None
    product: Annotated[list[Scalar], Listed] = []
    divide_by: Annotated[list[Scalar], Listed] = []
    on: Condition | None = None
    off: Condition | None = None
    switch: str | None = None
    extrapolate: Extrapolation | None = None
    reason: str = ""

    @property
    def is_only_a_reason(self) -> bool:
        return self.model_fields_set == {"reason"}

    def reads(self) -> list[str]:
        return names_in(self.product, self.divide_by, self.switch, self.values, self.reciprocal)

    def check(self) -> None:
        for keys in (("on", "off"), ("switch", "values"), ("product", "divide_by")):
            if found := self.given(*(key for key in keys if key != "values")):
                for key in sorted(self.model_fields_set - {*keys, "reason"}):
                    raise ValueError(f"has {found[0]}, so it takes no {key}.")
                return self._check_derived()
        if self.extrapolate is not None and self.kind != "interpolated":
            raise ValueError('has extrapolate, which needs kind = "interpolated".')
        timeless = {*Tabled.model_fields, "transpose", "reciprocal", "reason"}
        timed = self.model_fields_set - timeless
        if self.values is not None:
            check_numbers(self.values)
        if self.kind is not None:
            self.check_source("by")
            for key in self.given("transpose", "reciprocal"):
                raise ValueError(f"varies in time, so it takes no {key}.")
        elif self.given("times", "values") or (self.table is not None and timed):
            raise ValueError('varies in time, so it needs kind = "piecewise" or "interpolated".')
        else:
            self.check_constant("reason", "reciprocal")
            if self.table is None and self.value is None and (self.reciprocal or not self.reason):
                raise ValueError("needs a value.")

    def _check_derived(self) -> None:
        if self.off is not None and self.on is None:
            raise ValueError("has off, so it needs on.")
        pair = self.values if isinstance(self.values, list) else []
        if self.switch is not None and [type(x) in (int, float, str) for x in pair] != [True] * 2:
            raise ValueError("needs two values, numbers or names: for the switch off, and on.")
        if 0 in self.divide_by or not (self.product or self.divide_by or self.on or self.switch):
            raise ValueError("needs something to multiply, and no 0 to divide by.")


class Start(Tabled):
    shorthand = "value"
    reason: str = ""

    def check(self) -> None:
        self.check_constant("reason")
        if self.table is None and self.value is None:
            raise ValueError("needs a value, or a table.")
