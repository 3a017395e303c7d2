"""What a report is told beyond the fit itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxepi._declaration.scenarios import Scenario
from jaxepi._fitting.backtest import Backtest
from jaxepi._fitting.holdout import Holdout
from jaxepi._reports.parts import Section


@dataclass(frozen=True)
class Brief:
    """What a study adds to its report.

    Attributes:
        priors: For each fitted name, its distribution in words and the reason for it.
        reasons: Why each fixed parameter or initial value is as it is.
        meanings: Words for names that the model does not describe.
        formulas: How derived parameters follow from the others.
        changes: What each scenario changes, in words.
        sources: A name, and where its data were read from.
        until: The model time to forecast to.
        record: Names to forecast beside the observed series.
        sections: The study's own, which follow the forecast.
    """

    title: str = ""
    description: str = ""
    limits: Sequence[str] = ()
    credit: Sequence[str] = ()
    priors: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    changes: Mapping[str, str] = field(default_factory=dict)
    sources: Sequence[tuple[str, str]] = ()
    until: float | None = None
    record: Sequence[str] = ()
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    holdout: Holdout | None = None
    backtest: Backtest | None = None
    sections: Sequence[Section] = ()
