"""Recognising a model of Pertsev's form, x' = A x - diag(x) B y + f(t) and y' = L y + diag(x) B y.

x holds the uninfected who are at risk or may come to be, and y the infected. Compartments from
which nobody returns to risk, such as the recovered, count as exits. Infection may lead from any
compartment of x to any of y: the proof needs only that it lowers x and is linear in x and in y.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._certificates.degrees import NONLINEAR, forms
from jaxepi._certificates.reading import amounts, refusal, require
from jaxepi._declaration import Model, Piecewise, Reaction
from jaxepi._engines.core.fluctuations import map_columns

_MOST_STATES = 4000  # The matrices are dense.


@dataclass(frozen=True)
class MassAction:
    """The matrices of (2.1) and (2.2), over the states of `at_risk` and of `model.infected`."""

    at_risk: tuple[str, ...]
    A: np.ndarray
    L: np.ndarray
    inflow: np.ndarray  # the most that arrive in each state of x, per unit of time
    # For each flow of infections, by event: the state of x left, that of y joined, and a row of B.
    contacts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def transmission(self, x: np.ndarray) -> np.ndarray:
        """diag(x) B."""
        matrix = np.zeros_like(self.L)
        for sources, targets, hazards in self.contacts:
            np.add.at(matrix, targets, x[sources, None] * hazards)
        return matrix


def _infections(model: Model, start: float) -> list[str]:
    """The flows whose hazards depend on the state, once every flow has proved to be of the form."""
    schedules = model.schedules()
    # The keys are no identifiers, so they cannot clash with a compartment.
    arguments = {"t ": jnp.asarray(start), **{f"p {n}": s.at(start) for n, s in schedules.items()}}
    degrees = {f"p {n}": int(not isinstance(each, Piecewise)) for n, each in schedules.items()}
    degrees |= {"t ": NONLINEAR, **dict.fromkeys(model.compartments, 1)}

    def intensities(given: dict[str, Any]) -> dict[str, Any]:
        state = {name: given[name] for name in model.compartments}
        p = model.given({name: given[f"p {name}"] for name in schedules})
        return model.intensities(given["t "], state, p)

    found = forms(intensities, arguments | model.layout.zeros(), degrees)
    for key, flow in model.events.items():
        name, (uses, degree) = flow.flow, found[key]
        require(not isinstance(model.flows[name], Reaction), f"flow {name!r} is a Reaction")
        states = uses & set(model.compartments)
        if flow.source is None:
            require(not states, f"the inflow {name!r} depends on the state")
            require(
                degree < NONLINEAR,
                f"no ceiling is known for the inflow {name!r} (H1); let it vary through a "
                "Piecewise parameter, or in proportion to an Interpolated one",
            )
            continue
        require(uses == states, f"only inflows may vary with time, and flow {name!r} does")
        linear = degree < NONLINEAR and states <= set(model.infected)
        infects = flow.source not in model.infected and set(flow.gives) & set(model.infected)
        require(
            not states or (linear and infects and len(flow.gives) == 1),
            f"the hazard of flow {name!r} is neither a constant nor an infection by mass action, "
            "which is linear in the infected and is not divided by the population",
        )
    return [n for n, flow in model.events.items() if flow.source and found[n].uses]


def _ceilings(model: Model, start: float, flows: list[str]) -> dict[str, np.ndarray]:
    """Each inflow's rates at both ends of every piece of time, between which they are linear."""
    schedules = model.schedules()
    breaks = np.unique(np.concatenate([[start], *(each.times for each in schedules.values())]))
    breaks = breaks[breaks >= start]
    state = model.layout.zeros()

    def rates(since: Any, t: Any) -> dict[str, Any]:
        pieces = {n: s.piece(jnp.sum(jnp.asarray(s.times) <= since)) for n, s in schedules.items()}
        found = model.intensities(t, state, model.given({n: f(t) for n, f in pieces.items()}))
        return {name: found[name] for name in flows}

    if not flows:
        return {}
    found = jax.vmap(rates)(np.r_[breaks, breaks[:-1]], np.r_[breaks, breaks[1:]])
    return {name: np.asarray(each, float) for name, each in found.items()}


def recognise(model: Model, start: float) -> MassAction:
    """The model's matrices, if it is of the form."""
    if not model.infected:
        raise refusal("the model does not say which compartments are infected (infected=[...])")
    infections = _infections(model, start)
    require(model.size <= _MOST_STATES, f"the model has more than {_MOST_STATES:,} states")
    p = model.at(start)

    def states(*names: str) -> np.ndarray:
        return model.layout.rows(names)

    def hazards(vector: Any) -> dict[str, Any]:
        return model.intensities(start, model.unpack(vector), p)

    base = {name: np.asarray(v, float) for name, v in hazards(jnp.zeros(model.size)).items()}
    inflows = _ceilings(model, start, [n for n, f in model.events.items() if f.source is None])
    arrivals = np.zeros((1, model.size))
    for name, flow in model.events.items():
        rates = inflows.get(name, base[name])
        require(amounts(rates), f"flow {name!r} has a rate that is negative or not finite (H1, H2)")
        imports = flow.source not in model.infected and set(flow.gives) & set(model.infected)
        require(not (imports and rates.any()), f"flow {name!r} adds infected when there are none")
        if flow.source is None:
            arrivals = arrivals + jax.vmap(lambda r, n=name: model.pack(model.change({n: r})))(
                rates
            )
    constant = {name: jnp.asarray(base[name]) for name, flow in model.events.items() if flow.source}

    def drift(vector: Any) -> Any:
        return model.pack(model.change(model.rates_from(constant, model.unpack(vector))))

    linear = np.asarray(jax.jit(partial(map_columns, model, drift))(np.eye(model.size)), float)

    at_risk = {str(model.events[name].source) for name in infections}
    require(bool(at_risk), "no flow's hazard depends on the infected")
    for _ in model.compartments:
        at_risk |= {
            c for c in model.compartments if linear[np.ix_(states(*at_risk), states(c))].any()
        }
    require(at_risk.isdisjoint(model.infected), "the infected can become susceptible again")
    names = tuple(name for name in model.compartments if name in at_risk)
    x, y = states(*names), states(*model.infected)

    # A linear function is known by its values at the unit vectors.
    slopes = jax.vmap(lambda unit: {n: hazards(unit)[n] for n in infections})(np.eye(model.size)[y])
    contacts = []
    for name in infections:
        matrix = np.asarray(slopes[name], float).reshape(len(y), -1).T
        require(amounts(matrix), f"flow {name!r} has contacts that are negative or not finite (H3)")
        flow, rows = model.events[name], model.unpack(jnp.arange(model.size, dtype=float))
        (source,), (target,) = flow.takes, flow.gives
        left = np.broadcast_to(flow.at_origin(rows[source]), flow.shape).ravel()
        joined = np.ravel(flow.at_destination(rows[target], target, -1))
        contacts.append((_positions(left, x), _positions(joined, y), matrix))
    A, L = linear[np.ix_(x, x)], linear[np.ix_(y, y)]
    return MassAction(names, A, L, np.asarray(arrivals, float).max(0)[x], contacts)


def _positions(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.argmax(rows[:, None] == among, axis=1)
