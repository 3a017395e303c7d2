"""The sections and keys of a study file. docs/study-file.md says what each one means."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator

from jaxepi._studies.analysis_sections import InterventionSection, SensitivitySection
from jaxepi._studies.fields import (
    Listed,
    Measured,
    Number,
    NumberOrName,
    Numbers,
    Positive,
    Scalar,
    Section,
    Share,
    Texts,
    Time,
    Value,
    Whole,
    check_positive,
    check_time,
    check_value,
    keyword,
    names_in,
)
from jaxepi._studies.model_sections import ModelSection
from jaxepi._studies.sources import Fixed, Kind, Source, Start

FORMAT = 1
MOST_POINTS = 10_000

_Family = Literal[
    "Poisson",
    "NegativeBinomial",
    "Normal",
    "LogNormal",
    "ProbitNormal",
    "LogitNormal",
    "StudentT",
    "Binomial",
    "RoundedNormal",
    "Exact",
]
_CONTINUOUS = ("Normal", "LogNormal", "ProbitNormal", "LogitNormal", "StudentT")
_ERRORS = ("standard_error", "default_spread", "extra_spread", "rounding", "bias")
_Analysis = Literal[
    "r0",
    "equilibria",
    "stationary",
    "certificate",
    "elasticities",
    "sweep",
    "sensitivity",
    "intervention",
    "profile",
]


class Prior(Section):
    """A numpyro family. Any other key is one of the family's arguments."""

    model_config = ConfigDict(extra="allow")
    family: str
    by: Texts = []
    shape: Annotated[list[Whole], Listed] | None = None
    kind: Kind | None = None
    times: list[Time] | None = None
    reason: str = ""

    def check(self) -> None:
        if (self.kind is None) != (self.times is None):
            raise ValueError("needs both kind and times to vary in time.")
        if self.by and self.shape is not None:
            raise ValueError("has by, which gives its shape. Leave out shape.")

    def reads(self) -> list[str]:
        return names_in(self.model_extra)


def _flatten_initial(priors: Any) -> Any:
    """TOML reads `initial.I = {...}` as a table named initial."""
    inner = priors.get("initial") if isinstance(priors, dict) else None
    if not isinstance(inner, dict) or "family" in inner:
        return priors
    others = {name: prior for name, prior in priors.items() if name != "initial"}
    return others | {f"initial.{name}": prior for name, prior in inner.items()}


def _window(given: Any) -> Any:
    return check_value(given) if isinstance(given, str | list) else check_positive(given)


def _average(given: Any) -> Any:
    if not isinstance(given, int):
        raise ValueError(f"must be true, false or a number of points, not {given!r:.60}.")
    return given


def _delay(given: Any) -> Any:
    """Shares by lag, a parameter's name, or one or more distributions written as priors are."""
    if isinstance(given, list) and given and all(isinstance(each, dict) for each in given):
        return tuple(map(_delay, given))
    if not isinstance(given, dict):
        return check_value(given)
    if not isinstance(given.get("family"), str) or given.keys() & {"by", "kind", "times", "shape"}:
        raise ValueError('must be shares by lag, or like { family = "Gamma", ... }.')
    return Prior.model_validate(given)


class Series(Source):
    name: Texts
    label: str | None = None
    values: list[Measured] | None = None
    window: Annotated[Any, PlainValidator(_window)] = None
    begins: bool | None = None
    average: Annotated[Any, PlainValidator(_average)] = False
    delay: Annotated[Any, PlainValidator(_delay)] = None
    max_delay: Positive | None = None
    weekday: Annotated[
        Any, PlainValidator(lambda v: v if isinstance(v, bool) else check_value(v))
    ] = False
    completeness: Value = None
    correlation: Scalar | None = None
    as_of: str | None = None
    as_of_lag: Number = 0
    vintages: str | None = None
    stratum: dict[str, Any] | None = None
    total: bool = False
    family: Annotated[_Family, keyword(_Family)]
    spread: NumberOrName | None = None
    reporting: NumberOrName | None = None
    df: NumberOrName = 4
    trials: Any = None
    lower: Any = None
    upper: Any = None
    level: Share = 0.95
    standard_error: Any = None
    default_spread: Positive | None = None
    extra_spread: NumberOrName | None = None
    rounding: Positive | None = None
    bias: Scalar | None = None

    def check(self) -> None:
        self.check_source("cumulative", "corrections")
        if self.table is not None and self.times is not None:
            raise ValueError("has both a table and times. Give one or the other.")
        if self.as_of is None and (stray := self.given("vintages", "as_of_lag")):
            raise ValueError(f"has {stray[0]}, so it needs as_of: the column of publication dates.")
        if self.as_of is not None and (self.table is None or "" in self.zero):
            raise ValueError("has as_of, which needs a table in which an empty cell is not 0.")
        if self.begins and (self.window is None or self.given("offset")):
            raise ValueError("has begins, which needs a window and takes the place of offset.")
        takes = {"Poisson": (), "Exact": (), "Binomial": ("trials",), "StudentT": ("spread", "df")}
        allowed = takes.get(self.family, ("spread",))
        allowed += _ERRORS if self.family in _CONTINUOUS else ()
        for key in self.given("spread", "trials", "df", *_ERRORS):
            if key not in allowed:
                raise ValueError(f"has {key}, which the {self.family} family does not take.")
        if self.standard_error is not None and self.spread is not None:
            raise ValueError(
                "has standard_error, which is its spread. To add to it, give extra_spread."
            )
        if self.default_spread and self.spread not in (None, "bounds"):
            raise ValueError(
                'has default_spread, which goes with standard_error or spread = "bounds".'
            )
        if self.family in _CONTINUOUS[2:4] and (self.rounding or 0) * self.scale >= 0.5:
            raise ValueError("has a rounding of half of all shares or more. Give the last digit.")
        if allowed and getattr(self, allowed[0]) is None and self.standard_error is None:
            forms = "a column's name" if allowed[0] == "trials" else 'a prior\'s name, or "bounds"'
            raise ValueError(
                f"needs {allowed[0]} for the {self.family} family: a number, or {forms}."
            )
        if self.spread != "bounds" and (stray := self.given("lower", "upper", "level")):
            raise ValueError(f'has {stray[0]}, which is used only with spread = "bounds".')
        if self.spread == "bounds" and self.family not in _CONTINUOUS:
            raise ValueError(f"can use bounds only with one of {', '.join(_CONTINUOUS)}.")

    def reads(self) -> list[str]:
        return names_in(
            [self.spread, self.reporting, self.df, self.bias, self.extra_spread],
            [self.delay, self.weekday, self.completeness, self.correlation],
        )


class Validation(Series):
    """A series that is compared with the model's own values, and so has no observation model."""

    family: Annotated[_Family, keyword(_Family)] = "Exact"

    def check(self) -> None:
        reported = ("reporting", "delay", "max_delay", "weekday", "completeness", "correlation")
        for key in self.given("family", "spread", "trials", "df", *_ERRORS, *reported):
            raise ValueError(f"is compared with the model's own values, so it takes no {key}.")
        super().check()


class Named(Section):
    """One of the library's methods. Any other key is one of its arguments."""

    model_config = ConfigDict(extra="allow")
    shorthand = "name"
    name: str


class FitSection(Section):
    method: Named = Named(name="NUTS")
    likelihood: Named | None = None
    seed: Whole = 0


class Span(Section):
    """Times from the model's start."""

    times: list[Time] | None = None
    until: Time | None = None
    step: Positive | None = None

    def check(self) -> None:
        if self.times is not None and self.given("until", "step"):
            raise ValueError("has times, so it takes no until or step.")


class Hubverse(Section):
    reference_date: Time | None = None
    target: Any = None
    location: Any = None
    unit: Literal["day", "week", "month", "year"] | None = None


class Forecast(Section):
    until: Time
    record: Texts = []
    totals: Annotated[list[Texts], Listed] = []
    quantiles: Annotated[list[Share], Listed] = [0.025, 0.25, 0.5, 0.75, 0.975]
    draws: Whole | None = None
    seed: Whole = 0
    hubverse: Hubverse | None = None


class Origins(Section):
    first: Time = Field(alias="from")
    until: Time
    every: Positive


def _origins(given: Any) -> Any:
    if isinstance(given, dict):
        return Origins.model_validate(given)
    return list(map(check_time, given if isinstance(given, list) else [given]))


class BacktestSection(Section):
    origins: Annotated[Any, PlainValidator(_origins)] = None
    horizon: Positive | None = None
    method: Named | None = None
    fallback: Annotated[
        list[Named], BeforeValidator(lambda v: v if isinstance(v, list) else [v])
    ] = []
    known: Texts = []
    draws: Whole | None = None
    seed: Whole | None = None


_Labels = Annotated[
    list[str], BeforeValidator(lambda v: [*map(str, v if isinstance(v, list) else [v])])
]


class PanelSection(Section):
    shorthand = "by"
    by: str
    units: _Labels = []
    exclude: _Labels = []
    groups: dict[str, _Labels] = {}


class ScenarioSection(Section):
    name: str
    description: str = ""
    first: Time | None = Field(None, alias="from")
    set: dict[str, Fixed] = {}
    scale: dict[str, Numbers] = {}

    def check(self) -> None:
        if not self.set and not self.scale:
            raise ValueError("changes nothing: give set or scale.")
        for name in self.set.keys() & self.scale.keys():
            raise ValueError(f"both sets and scales {name!r}.")
        for name in (name for name, each in self.set.items() if each.extrapolate):
            raise ValueError(f"sets {name!r}, so it takes no extrapolate. Give the later values.")


class Holdout(Section):
    after: Time


class Simulate(Span):
    method: Named | None = None
    runs: Whole | None = None
    draws: Whole = 1000
    seed: Whole = 0
    record: Texts | None = None
    quantiles: Annotated[list[Share], Listed] = [0.05, 0.5, 0.95]


class Sweep(Section):
    parameter: str
    first: Number = Field(alias="from")
    until: Number
    points: Whole = 41
    relative: bool = False

    def check(self) -> None:
        if not self.first < self.until:
            raise ValueError(f"must run upwards, not from {self.first} to {self.until}.")
        if not 2 <= self.points <= MOST_POINTS:
            raise ValueError(f"takes 2 to {MOST_POINTS:,} points, not {self.points:,}.")


class Analyse(Section):
    only: Annotated[list[Annotated[_Analysis, keyword(_Analysis)]], Listed] = []
    time: Time | None = None
    sweep: Sweep | None = None


class ProfileSection(Section):
    name: str
    values: list[Number]
    method: Named | None = None


class Document(Section):
    format: Literal[1] = 1
    title: str = ""
    description: str = ""
    limits: Texts = []
    credit: Texts = []
    model: ModelSection
    panel: PanelSection | None = None
    parameters: dict[str, Fixed] = {}
    initial: dict[str, Start] = {}
    descriptions: dict[str, str] = {}
    priors: Annotated[dict[str, Prior], BeforeValidator(_flatten_initial)] = {}
    observed: Annotated[list[Series], Listed] = []
    validation: Annotated[list[Validation], Listed] = []
    fit: FitSection = FitSection()
    forecast: Forecast | None = None
    scenarios: Annotated[list[ScenarioSection], Listed] = []
    holdout: Holdout | None = None
    backtest: BacktestSection = BacktestSection()
    simulate: Simulate = Simulate()
    analyse: Analyse = Analyse()
    sensitivity: SensitivitySection | None = None
    intervention: InterventionSection | None = None
    profile: ProfileSection | None = None
