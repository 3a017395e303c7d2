"""SBML events, as assignments at known times or whenever a condition becomes true."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxepi._sbml.algebra import threshold
from jaxepi._sbml.document import unsupported
from jaxepi._sbml.expressions import (
    FALSE,
    TIME,
    TRUE,
    ZERO,
    Expression,
    apply,
    as_logical,
    as_number,
    in_order,
    number,
    rewrite,
    variable,
)
from jaxepi._sbml.symbols import Symbols


@dataclass(frozen=True)
class _Event:
    name: str
    trigger: Expression
    values: dict[str, Expression]  # as the file's formulas give them
    true_before_start: bool
    values_from_trigger: bool
    persistent: bool
    delay: Expression
    priority: float


class Firing(NamedTuple):
    """Events that act together.

    Attributes:
        name: That of the first.
        time: When they act, if the condition holds then; or None, for whenever it becomes true.
        at_start: With no time, whether they act if the condition is true at the start.
        values: Each variable's new value, as a formula of the variables just before.
    """

    name: str
    time: Expression | None
    condition: Expression
    at_start: bool
    values: dict[str, Expression]

    @property
    def reads(self) -> set[str]:
        """The variables on which the new values depend."""
        return set().union(*(each.variables for each in self.values.values()))


def firings(symbols: Symbols) -> list[Firing]:
    """All that the model's events do, in order of priority."""
    listed = [e for e in symbols.model.getListOfEvents() if e.isSetTrigger()]
    events = [_read(symbols, e, i) for i, e in enumerate(listed, 1) if e.getTrigger().isSetMath()]
    groups: dict[tuple[Expression | None, Expression, bool], list[_Event]] = {}
    for event in sorted(events, key=lambda each: -each.priority):
        for time, condition in _occasions(event) if event.values else ():
            own = event
            if time is not None:
                read_at = {TIME: time if event.values_from_trigger else time + event.delay}
                values = {name: rewrite(x, read_at.get) for name, x in event.values.items()}
                own, time = replace(event, values=values), time + event.delay
            if condition is not FALSE:
                at_start = time is None and not event.true_before_start
                groups.setdefault((time, condition, at_start), []).append(own)
    found = [Firing(each[0].name, *key, _execute(symbols, each)) for key, each in groups.items()]
    due = [each for each in found if each.time and symbols.in_file(each.condition)]
    for a, b in itertools.permutations(due, 2):
        if b.reads & {*a.values} and symbols.in_file((a.time or ZERO) - (b.time or ZERO)) == 0:
            raise unsupported(
                f"Event {b.name!r}, which reads what {a.name!r} sets at the same time,",
                "Give both the same trigger.",
            )
    return found


def _read(symbols: Symbols, event: Any, position: int) -> _Event:
    name, trigger = event.getId() or f"event {position}", event.getTrigger()

    def formula(element: Any) -> Expression:
        absent = element is None or not element.isSetMath()
        return ZERO if absent else symbols.read(element.getMath(), f"event {name!r}")

    assignments = [each for each in event.getListOfEventAssignments() if each.isSetMath()]
    delay, priority = formula(event.getDelay()), formula(event.getPriority())
    if not priority.is_constant:
        raise unsupported(f"The priority of event {name!r}, which varies,")
    if not (delay.is_constant and symbols.in_file(delay) >= 0):
        raise unsupported(f"The delay of event {name!r}, which varies or is negative,")
    return _Event(
        name,
        as_logical(formula(trigger)),
        {each.getVariable(): as_number(formula(each)) for each in assignments},
        trigger.getInitialValue(),
        event.getUseValuesFromTriggerTime(),
        trigger.getPersistent(),
        as_number(delay),
        symbols.in_file(priority),
    )


def _occasions(event: _Event) -> Iterator[tuple[Expression | None, Expression]]:
    """The times at which the trigger may become true, each with the condition that it does."""
    trigger, single = event.trigger, threshold(event.trigger)
    at_start = FALSE if event.true_before_start else rewrite(trigger, {TIME: ZERO}.get)
    on_time = _is_on_time(trigger)
    if event.delay is not ZERO:
        stays_true = single is not None and single.comparison in ("gt", "geq")
        remembers = event.values_from_trigger and any(x.variables for x in event.values.values())
        if not on_time or remembers or not (event.persistent or stays_true):
            raise unsupported(
                f"The delay of event {event.name!r}",
                "A delayed event must be triggered by time alone, be persistent, and use no value "
                "of the state from the time of its trigger.",
            )
    if not on_time:
        yield None, trigger
        return
    times = list(dict.fromkeys(t.at for x in in_order([trigger]) if (t := threshold(x))))
    if single is not None and single.comparison in ("gt", "geq", "eq"):  # It fires at most once.
        rises = _rises(trigger, single.at)
        yield apply("if", rises, single.at, ZERO), rises | at_start
        return
    yield ZERO, at_start
    for index, time in enumerate(times):
        first = apply("and", *(apply("neq", time, earlier) for earlier in times[:index]))
        yield time, first & _rises(trigger, time)


def _is_on_time(trigger: Expression) -> bool:
    """Whether the trigger changes only as time passes constant thresholds."""
    unknown = Expression("parameter", "")
    return rewrite(
        trigger, lambda x: apply("gt", unknown, ZERO) if threshold(x) else None
    ).is_constant


def _rises(trigger: Expression, time: Expression) -> Expression:
    """Whether the trigger becomes true at this time, or just after it."""

    def near(side: int, x: Expression) -> Expression | None:
        if (found := threshold(x)) is None:
            return None
        tied = TRUE if found.at is time else apply("eq", time, found.at)
        by_side = apply(found.comparison, number(side), ZERO)
        return (tied & by_side) | (~tied & apply(found.comparison, time, found.at))

    before, at, after = (rewrite(trigger, functools.partial(near, side)) for side in (-1, 0, 1))
    return (apply("gt", time, ZERO) & ~before & at) | (apply("geq", time, ZERO) & ~at & after)


def _execute(symbols: Symbols, events: list[_Event]) -> dict[str, Expression]:
    """The variables after these events, which have been triggered together."""
    now: dict[Expression, Expression] = {}
    for event in events:
        resized = [n for n in symbols.species if symbols.volume(n).variables & {*event.values}]
        if clash := [n for n in resized if n in event.values or n in symbols.concentrations]:
            raise unsupported(
                f"Event {event.name!r}, which resizes the compartment of {clash[0]!r} while that "
                "concentration is being set,"
            )
        stands = TRUE
        if not event.persistent and event.trigger.variables & {each.value for each in now}:
            stands = rewrite(event.trigger, now.get)
        after = {}
        for name, value in event.values.items():
            value = value if event.values_from_trigger else rewrite(value, now.get)
            if name not in symbols.concentrations:
                value = value * rewrite(symbols.volume(name), now.get)
            own = variable(name)
            after[own] = apply("if", stands, value, now.get(own, own))
        now |= after
    return {each.value: value for each, value in now.items()}
