"""The [sensitivity] and [intervention] sections of a study file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxepi._studies.fields import (
    Listed,
    Number,
    Numbers,
    Positive,
    Section,
    Texts,
    Time,
    Whole,
    keyword,
)

_Summary = Literal["total", "final", "peak", "mean", "equilibrium"]
_Effect = Literal["reduce", "increase", "add"]
_Global = Literal["both", "sobol", "derivative"]


class Result(Section):
    """One number from the model: R0, or a summary of compartments, outputs or flows."""

    shorthand = "name"
    name: Texts
    summary: Annotated[_Summary, keyword(_Summary)] | None = None
    first: Time | None = Field(None, alias="from")
    until: Time | None = None
    step: Positive | None = None
    at: Time | None = None
    stratum: dict[str, Any] = {}
    label: str | None = None


class SensitivitySection(Section):
    results: Annotated[list[Result], Listed] = []
    parameters: Texts | None = None
    through_time: Texts = []
    indices: Annotated[_Global, keyword(_Global)] | None = None
    samples: Whole = 1024
    seed: Whole = 0
    identifiability: bool = False

    def check(self) -> None:
        if not (self.results or self.through_time or self.identifiability):
            raise ValueError("asks for nothing: give results, through_time or identifiability.")
        if self.indices and not self.results:
            raise ValueError("has indices, which need results.")
        if not self.indices and (stray := self.given("samples", "seed")):
            raise ValueError(f'has {stray[0]}, which is used only with indices = "both".')


class Constraint(Result):
    at_most: Number | None = None
    at_least: Number | None = None

    def check(self) -> None:
        if self.at_most is None and self.at_least is None:
            raise ValueError("needs at_most or at_least.")


class ControlSection(Section):
    """A control, and the parameters that it acts on: by default, the one of its own name."""

    parameters: Texts | None = None
    effect: Annotated[_Effect, keyword(_Effect)]
    lower: Numbers = 0
    upper: Numbers
    price: Numbers = 1
    times: list[Time] | None = None
    by: Texts = []


class InterventionSection(Section):
    minimise: Result | None = None
    maximise: Result | None = None
    controls: dict[str, ControlSection]
    budget: Number | None = None
    constraints: Annotated[list[Constraint], Listed] = []
    draws: Whole = 32
    confidence: Positive | None = None
    starts: Whole = 1
    steps: Whole = 2000
    seed: Whole = 0

    def check(self) -> None:
        if (self.minimise is None) == (self.maximise is None):
            raise ValueError("needs one of minimise and maximise.")
        if not self.controls:
            raise ValueError("needs at least one control.")
