"""Where a model keeps each variable of a file: in a compartment, a schedule or a parameter."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._declaration import Impulse, Piecewise
from jaxepi._declaration.triggers import Trigger
from jaxepi._sbml.algebra import Signs, divided, threshold
from jaxepi._sbml.document import unsupported
from jaxepi._sbml.events import Firing, firings
from jaxepi._sbml.expressions import (
    ONE,
    TIME,
    TRUE,
    ZERO,
    Expression,
    Program,
    apply,
    as_parameter,
    number,
    parameter,
    rewrite,
    variable,
)
from jaxepi._sbml.operators import COMPARISONS
from jaxepi._sbml.symbols import Symbols

_TINY = number(1e-30)  # It puts `a >= b` above zero when they are equal, in float32 too.
_STEPS = {"floor", "ceiling", "trunc", "and", "or", "not", *COMPARISONS}


class _Unresolved(Exception):
    """A variable's value before an event depends on the order of events, or on the state."""

    def __init__(self, name: str) -> None:
        self.name = name


class Variables:
    """Turns formulas of a file's variables into functions of a model's `(t, x, p)`.

    Species, and what rate rules change, are compartments. A parameter that events set is a
    `Piecewise` if its values are known before the run, and otherwise `Trigger`s change it.

    Attributes:
        compartments: By variable, one name; or, if it may be negative, those of two whose
            difference it is.
        parameters: Those that hold variables, and that mark the times at which rates jump.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self._firings = symbols, firings(symbols)
        self.parameters: dict[str, Any] = {}
        self._breaks: dict[Expression, Expression] = {}
        self.signs, signed = self._find_signs()
        self.compartments: dict[str, list[str]] = {}
        self._places: dict[Expression, Expression] = {}
        for name in symbols.variables:
            if name in symbols.species or name in symbols.rate_rules:
                self._add_compartments(name, name in signed)
            else:
                self._places[variable(name)] = parameter(symbols.fresh(f"{name}_current"))
        self._scheduled = {*symbols.variables} - {*self.compartments}
        self._resolve_schedules()
        for name in symbols.variables:
            if name not in self.compartments:
                held = as_parameter(symbols.initial(name))
                own = self._places[variable(name)].value
                self.parameters[own] = self._schedule(name) if name in self._scheduled else held

    def _find_signs(self) -> tuple[Signs, set[str]]:
        """Assume that no variable is negative, until one that the rest allow to be is found."""
        symbols, signed = self.symbols, set[str]()

        def stays(name: str, signs: Signs) -> bool:
            values = [each.values[name] for each in self._firings if name in each.values]
            parts = signs.parts(symbols.rate_rule(name) if name in symbols.rate_rules else ZERO)
            fades = parts is not None and divided(parts[1], variable(name)) is not None
            return fades and all(map(signs.non_negative, [symbols.initial(name), *values]))

        while True:
            signs = Signs(symbols.in_file, signed)
            others = [n for n in symbols.variables if n not in signed and n not in symbols.species]
            if not (more := {name for name in others if not stays(name, signs)}):
                return signs, signed
            signed = signed | more

    def _add_compartments(self, name: str, signed: bool) -> None:
        symbols = self.symbols
        endings = ["concentration"] * (name in symbols.concentrations)
        endings = ["gained", "lost"] if signed else endings
        names = [symbols.fresh(f"{name}_{each}") for each in endings] or [symbols.name(name)]
        states = [Expression("state", each) for each in names]
        self.compartments[name] = names
        self._places[variable(name)] = states[0] - states[1] if signed else states[0]

    def shares(self, name: str, value: Expression) -> dict[str, Expression]:
        """What a variable's compartments hold when it has this value."""
        names = self.compartments[name]
        values = [value] if len(names) == 1 else positive_and_negative(value)
        return dict(zip(names, values, strict=True))

    def function(self, x: Expression, *, breaks: bool = False) -> Callable[..., Array]:
        """A function of `(t, x, p)`. With `breaks`, engines stop where it jumps in time."""
        return Program([self._placed(rewrite(x, self._break) if breaks else x)]).of_state

    def _placed(self, x: Expression) -> Expression:
        return rewrite(x, self._places.get)

    def _break(self, x: Expression) -> Expression | None:
        found = threshold(x)
        if not found or found.comparison in ("eq", "neq"):
            return None
        if not math.isfinite(self.symbols.in_file(found.at)):
            return None
        if found.at not in self._breaks:
            name = self.symbols.fresh(f"after_time_{len(self._breaks) + 1}")
            self.parameters[name] = Piecewise(_array([found.at] * 2), [0.0, 1.0])
            self._breaks[found.at] = apply("gt", parameter(name), ZERO)
        after = self._breaks[found.at]
        return after if found.comparison in ("gt", "geq") else ~after

    def _resolve_schedules(self) -> None:
        """Leave out of the scheduled variables those whose values are not known before the run."""
        while True:
            self._new = functools.cache(self._value_after)
            try:
                for index, firing in enumerate(self._firings):
                    for name in firing.values:
                        self._new(index, name)
                return
            except _Unresolved as error:
                self._scheduled.remove(error.name)

    def _value_after(self, index: int, name: str) -> Expression:
        """A new value. It is constant if scheduled, as a schedule changes before all else."""
        firing, scheduled = self._firings[index], name in self._scheduled
        reads = firing.values[name].variables
        if scheduled and (firing.time is None or not reads <= self._scheduled):
            raise _Unresolved(name)
        before = {}
        for other in sorted(reads if scheduled else reads & self._scheduled & {*firing.values}):
            if (found := self._value_before(index, other)) is None:
                raise _Unresolved(name if scheduled else other)
            before[variable(other)] = found
        return rewrite(firing.values[name], before.get)

    def _value_before(self, index: int, name: str) -> Expression | None:
        others = {i: f for i, f in enumerate(self._firings) if i != index and name in f.values}
        times = {i: f.time for i, f in others.items() if f.time and f.condition is TRUE}
        now = self._firings[index].time or TIME
        if len(times) < len(others) or (others and any(t.uses for t in (now, *times.values()))):
            return None
        earlier = [(t.value, i) for i, t in times.items() if t.value < now.value]
        return self._new(max(earlier)[1], name) if earlier else self.symbols.initial(name)

    def _schedule(self, name: str) -> Any:
        own = [(i, each) for i, each in enumerate(self._firings) if name in each.values]
        rows = [(ZERO, TRUE, self.symbols.initial(name))]
        for index, firing in own:
            time = apply("if", firing.condition, firing.time or ZERO, ZERO)
            rows.append((time, firing.condition, self._new(index, name)))
        if not any(time.uses or happens.uses for time, happens, _ in rows):
            rows = sorted(
                (row for row in rows if row[0].value < math.inf), key=lambda r: r[0].value
            )
            return Piecewise([row[0].value for row in rows], _array([row[2] for row in rows]))
        table = Program([each for row in rows for each in row])
        return Piecewise(functools.partial(_times, table), functools.partial(_values, table))

    def impulses(self) -> list[Any]:
        """An `Impulse` or a `Trigger` for each firing that does more than follow a schedule."""
        found: list[Any] = []
        for index, firing in enumerate(self._firings):
            amounts, held = dict[str, Expression](), list[str]()
            for name in (name for name in firing.values if name not in self._scheduled):
                value, place = self._placed(self._new(index, name)), self._places[variable(name)]
                if name in self.compartments:
                    shares = self.shares(name, value).items()
                    amounts |= {own: each - Expression("state", own) for own, each in shares}
                else:
                    amounts[place.value] = value - place
                    held.append(place.value)
            change = functools.partial(_change, list(amounts), Program(list(amounts.values())))
            if amounts and firing.time is not None and not held:
                time = apply("if", firing.condition, firing.time, number(math.inf))
                found.append(Impulse(as_parameter(time), change))
            elif amounts:
                at_start = firing.at_start or firing.time is not None
                found.append(
                    Trigger(self._when(firing), change, at_start=at_start, parameters=held)
                )
        return found

    def _when(self, firing: Firing) -> Callable[..., Array]:
        if firing.time is not None:
            return self.function(apply("if", firing.condition, TIME - firing.time, -ONE))
        continuous = {TIME, *map(variable, self.compartments)}

        @functools.cache
        def drifts(x: Expression) -> bool:
            return x in continuous or (x.kind not in _STEPS and any(map(drifts, x.operands)))

        @functools.cache
        def level(x: Expression, true: bool) -> Expression:
            """Above zero if the condition has this truth value, and continuous where it can be."""
            if x.kind == "not":
                return level(x.operands[0], not true)
            if x.kind in ("and", "or"):
                kind = "min" if (x.kind == "and") == true else "max"
                return apply(kind, *(level(each, true) for each in x.operands))
            if x.kind in ("eq", "neq") and any(map(drifts, x.operands)):
                raise unsupported(
                    f"Event {firing.name!r}, which tests the state or the time for equality,",
                    "Use <= or >=.",
                )
            if x.kind in ("eq", "neq", "number"):
                return apply("if", x if true else ~x, ONE, -ONE)
            a, b = x.operands if (x.kind in ("gt", "geq")) == true else x.operands[::-1]
            return a - b if (x.kind in ("gt", "lt")) == true else apply("plus", a - b, _TINY)

        return self.function(level(rewrite(firing.condition, self._break), True))


def positive_and_negative(x: Expression) -> tuple[Expression, Expression]:
    """Two parts whose difference is x, and has the slope of x at 0 too."""
    negative = apply("lt", x, ZERO)
    return apply("if", negative, ZERO, x), apply("if", negative, -x, ZERO)


def _array(entries: list[Expression]) -> Any:
    if not any(each.uses for each in entries):
        return [each.value for each in entries]
    return functools.partial(_stacked, Program(entries))


def _stacked(program: Program, p: Any) -> Array:
    return jnp.stack(program.run(None, None, p))


def _in_order_of_time(table: Program, p: Any) -> Array:
    """The columns of a schedule: times, whether each event happens, and values."""
    rows = _stacked(table, p).reshape(-1, 3)
    times = jnp.minimum(rows[:, 0], jnp.finfo(float).max)
    return rows.at[:, 0].set(times)[jnp.argsort(times, stable=True)].T


def _times(table: Program, p: Any) -> Array:
    return _in_order_of_time(table, p)[0]


def _values(table: Program, p: Any) -> Array:
    _, happens, values = _in_order_of_time(table, p)
    rows = jnp.arange(len(values))
    return values[jnp.where((rows <= rows[:, None]) & (happens > 0), rows, 0).max(1)]


def _change(names: list[str], program: Program, t: Any, x: Any, p: Any) -> dict[str, Array]:
    return dict(zip(names, program.run(t, x, p), strict=True))
