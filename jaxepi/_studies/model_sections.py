"""The [model] section of a study file: which model, and the structure that the study gives it."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from jaxepi._studies.fields import (
    SBML,
    Listed,
    NumberOrName,
    Numbers,
    Section,
    Texts,
    Time,
    Value,
    Whole,
    keyword,
    names_in,
)
from jaxepi._studies.sources import Condition, Total

_Unit = Literal["hour", "day", "week", "month", "year"]
_Kind = Literal["Flow", "Infection", "Transmission", "Inflow", "Reaction", "Migration", "Ageing"]
# By kind of flow, the keys that it needs, and those that it may have.
_KEYS = {
    "Flow": ("source rate", "target into stages proportional_to noise noise_by"),
    "Infection": ("source target rate", "into proportional_to noise noise_by"),
    "Transmission": (
        "source target rate infectious",
        "into contacts per population noise noise_by",
    ),
    "Inflow": ("target rate", "into proportional_to"),
    "Reaction": ("change rate", "proportional_to"),
    "Migration": ("source axis rate", ""),
    "Ageing": ("axis widths", "compartments"),
}


def _weights(given: Any) -> Any:
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list) and all(isinstance(each, str) for each in names)
    return dict.fromkeys(names, 1) if listed else given


class FlowSection(Section):
    kind: Annotated[_Kind, keyword(_Kind)] = "Flow"
    source: str | None = None
    target: str | None = None
    rate: Value = None
    proportional_to: Annotated[list[Total], Listed] = []
    into: dict[str, Any] = {}
    stages: Whole = 1
    noise: Value = None
    noise_by: Texts = []
    infectious: Annotated[dict[str, Value], BeforeValidator(_weights)] = {}
    contacts: dict[str, Value] = {}
    per: Literal["share", "count"] = "share"
    population: Texts | None = None
    axis: str | None = None
    widths: Any = None
    compartments: Texts | None = None
    change: dict[str, int] = {}

    def check(self) -> None:
        needed, optional = map(str.split, _KEYS[self.kind])
        for key in sorted(self.model_fields_set - {"kind", *needed, *optional}):
            kinds = [kind for kind, keys in _KEYS.items() if key in " ".join(keys).split()]
            raise ValueError(f"has {key}, which is not for {self.kind} but {' or '.join(kinds)}.")
        for key in (key for key in needed if not self.given(key)):
            raise ValueError(f'needs {key}, since its kind is "{self.kind}".')

    def reads(self) -> list[str]:
        return names_in(
            self.rate, self.into, self.infectious, self.contacts, self.widths, self.noise
        )


class Move(Section):
    """People who move at once. Without a source they arrive, and without a target they leave."""

    source: str | None = None
    target: str | None = None
    share: NumberOrName | None = None
    number: NumberOrName | None = None
    stratum: dict[str, Any] = {}
    into: dict[str, Any] = {}

    def check(self) -> None:
        if self.into and self.target is None:
            raise ValueError("has into, but no target.")
        if self.source == self.target and not self.into:
            raise ValueError(
                "needs a source, a target, or one of each that differ. To move people along an "
                "axis of one compartment, give into."
            )
        if (self.share is None) == (self.number is None):
            raise ValueError("needs one of share and number.")
        if self.share is not None and self.source is None:
            raise ValueError("has no source to take a share of. Give a number.")
        if isinstance(self.share, float | int) and self.share > 1:
            raise ValueError("has a share above 1: write 0.6 for 60%.")

    def reads(self) -> list[str]:
        return names_in(self.share, self.number)


class ImpulseSection(Move):
    times: Annotated[list[Time], Listed] | None = None
    when: Condition | None = None

    def check(self) -> None:
        super().check()
        if (self.times is None) == (self.when is None):
            raise ValueError("needs one of times and when.")


class Stratify(Section):
    axis: str
    labels: Any
    compartments: Texts | None = None
    shares: Any = None
    adjust: dict[str, Any] = {}
    contacts: Value = None
    into: dict[str, Any] = {}

    def reads(self) -> list[str]:
        return names_in(self.shares, self.adjust, self.contacts, self.into)


class EquilibriumSection(Section):
    set: dict[str, Numbers] = {}
    change: Annotated[list[Move], Listed] = []


class ModelSection(Section):
    shorthand = "name"
    name: str = "model"
    options: dict[str, Any] = {}
    start: Time | None = None
    time_unit: Annotated[_Unit, keyword(_Unit, plural=True)] | None = None
    origin: Time | None = None
    compartments: Any = None
    axes: dict[str, Any] = {}
    flows: dict[str, FlowSection] = {}
    infected: Texts = []
    infections: Texts = []
    outputs: dict[str, Total] = {}
    impulses: Annotated[list[ImpulseSection], Listed] = []
    stratify: Annotated[list[Stratify], Listed] = []
    equilibrium: EquilibriumSection | None = None

    def check(self) -> None:
        sbml = self.name.lower().endswith(SBML)
        if self.compartments is not None:
            if not isinstance(self.compartments, list | dict):
                raise ValueError("needs compartments as a list, or a table of each one's axes.")
            for key in self.given("options", "infections", "stratify"):
                raise ValueError(f"declares its own compartments and axes, so it takes no {key}.")
        elif not self.given("name"):
            raise ValueError("needs a name; or compartments and flows, to declare a model here.")
        elif stray := self.given("axes", "flows", *["infected", "infections"] * (not sbml)):
            raise ValueError(
                f"has {stray[0]}, but the model {self.name!r} declares its own. To declare a model "
                "here, give its compartments too."
            )
