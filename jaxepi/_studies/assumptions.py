"""What a study assumes, in words for its report."""

from collections.abc import Iterator
from pathlib import PurePath

from jaxepi._reports.parts import moment
from jaxepi._studies.schema import ScenarioSection
from jaxepi._studies.sources import Fixed
from jaxepi._studies.study import Study


def formulas(study: Study) -> dict[str, str]:
    """How each derived parameter follows from the others."""
    listed = study.document.parameters.items()
    return {name: _value(each) for name, each in listed if each.product or each.divide_by}


def scenario_changes(study: Study) -> dict[str, str]:
    """What each scenario changes, and from when."""
    return {each.name: _changes(study, each) for each in study.document.scenarios}


def data_sources(study: Study) -> Iterator[tuple[str, str]]:
    """The file and rows of each series or parameter that is read from a table."""
    document = study.document
    series = [(each.label or " + ".join(each.name), each) for each in document.observed]
    starts = [(f"initial.{name}", each) for name, each in document.initial.items()]
    for name, each in (*series, *document.parameters.items(), *starts):
        if each.table is not None:
            parts = [PurePath(each.table).name]
            parts += [f"column {each.value}"] * (each.value is not None)
            parts += [f"where {column} is {label}" for column, label in (each.where or {}).items()]
            yield name, ", ".join(parts)


def _changes(study: Study, scenario: ScenarioSection) -> str:
    parts = [f"{name} is multiplied by {factor}" for name, factor in scenario.scale.items()]
    parts += [f"{name} is set to {_value(each)}" for name, each in scenario.set.items()]
    since = scenario.first
    when = "the start" if since is None else moment(study.model.calendar, study.time(since))
    changed, own = {*scenario.scale, *scenario.set}, study.document.parameters
    following = [n for n in formulas(study) if n not in changed and changed & {*own[n].reads()}]
    derived = "".join(f" So {name} = {_value(own[name])} changes too." for name in following)
    return f"From {when}, {', and '.join(parts)}.{derived}"


def _value(fixed: Fixed) -> str:
    if fixed.product or fixed.divide_by:
        return " / ".join([" × ".join(map(str, fixed.product)) or "1", *map(str, fixed.divide_by)])
    if fixed.table is not None:
        return f"the values in {PurePath(fixed.table).name}"
    if fixed.kind is not None:
        pairs = zip(fixed.values or (), fixed.times or (), strict=False)
        return f"{', '.join(f'{value} at {time}' for value, time in pairs)} ({fixed.kind})"
    return "follow a switch" if fixed.value is None else str(fixed.value)
