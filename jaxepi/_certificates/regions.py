"""Assertions 2.1 and 3.1 of Pertsev on HIV in regions, for any model of that form."""

import math
from functools import partial
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import SimulationError
from jaxepi._certificates import m_matrix, reading
from jaxepi._certificates.certificate import Certificate
from jaxepi._certificates.mass_action import MassAction, recognise
from jaxepi._declaration import Model
from jaxepi._declaration.layout import StateLayout
from jaxepi._engines.core.failure import BAD_IMPULSE
from jaxepi._engines.deterministic.ode import ODE
from jaxepi._engines.simulate import simulate

_THEOREM = (
    'Assertions 2.1 and 3.1 of Pertsev, "Study of solutions of a continuous-discrete model of HIV '
    'infection spread"'
)


def _paper_r0(matrix: np.ndarray) -> float | None:
    """The spectral radius of L_* in section 4, which needs a positive diagonal."""
    diagonal = np.diag(matrix)
    return (
        1 - m_matrix.least_eigenvalue(matrix / diagonal[:, None]) if (diagonal > 0).all() else None
    )


def _adverse(system: MassAction, level: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """S_k* of section 4: the fewest of the most influential groups at risk that must shrink."""
    influence = np.zeros(len(level))
    for b in m_matrix.failing(matrix):
        left, right, block = np.zeros(len(matrix)), np.zeros(len(matrix)), matrix[np.ix_(b, b)]
        left[b], right[b] = m_matrix.perron(block.T), m_matrix.perron(block)
        for sources, targets, hazards in system.contacts:
            made = left[targets] * level[sources] * (hazards @ right)
            np.add.at(influence, sources, made / (left @ right))
    order = np.argsort(-influence, kind="stable")[: np.count_nonzero(influence)]
    return m_matrix.fewest(
        order, len(level), lambda emptied: -system.L - system.transmission(level * ~emptied)
    )


def _restarts(
    model: Model, system: MassAction, start: float, level: np.ndarray, names: list[str]
) -> tuple[list[tuple[float, np.ndarray]], dict[str, Any] | None]:
    """The infected at the start and after each impulse, and the first breach of (3.8)."""
    times = np.unique(np.concatenate([[start], *model.impulse_times()]))
    times = times[(times >= start) & np.isfinite(times)]
    if not model.impulses:
        people = reading.initial_state(model, start)
        return [(start, np.concatenate([people[name] for name in model.infected]))], None

    reading.require(not model.layout.stages, "impulses act on a model whose waits have stages")
    # Jumps may depend on the state, so the solution is needed, and its error is allowed for.
    error = max(1e-10, 30 * float(jnp.finfo(float).eps))
    method = ODE(rtol=error, atol=error, max_steps=1_000_000)
    out = simulate(model, times, method, record=model.compartments, throw=False)
    if not out.ok and out._failure.code != BAD_IMPULSE:
        raise SimulationError(f"The solution up to the last impulse is needed. {out.message}")
    x, y = (
        np.concatenate([np.asarray(out[name], float).reshape(len(times), -1) for name in part], 1)
        for part in (system.at_risk, model.infected)
    )
    restarts: list[tuple[float, np.ndarray]] = []
    for t, susceptible, infected in zip(times.tolist(), x, y, strict=True):
        if not out.ok and t >= out._failure.time:
            index = model.layout.slice(model.compartments[int(out._failure.compartment)]).start
            state = model.state_names()[index + int(out._failure.place)]
            return restarts, {"time": t, "states": [state], "cause": "a negative number"}
        if (over := susceptible > level + 100 * error * (level + 1)).any():
            states = [names[i] for i in np.flatnonzero(over)]
            return restarts, {"time": t, "states": states, "cause": "more than u*"}
        restarts.append((t, infected + 100 * error * (infected + 1)))
    return restarts, None


def _hypotheses(system: MassAction) -> dict[str, str]:
    exposed = {int(i) for sources, _, hazards in system.contacts for i in sources[hazards.any(1)]}
    spared = len(system.A) - len(exposed)
    leaving = -np.r_[system.A.sum(0), system.L.sum(0)]
    lasting = np.sum(leaving <= 1e-12 * -np.r_[np.diag(system.A), np.diag(system.L)])
    allowed = ", which the paper excludes but the proof allows."
    exits = f"{lasting} states have no exit{allowed}" if lasting else "every state has an exit."
    mix = f"{spared} states have no contacts{allowed}" if spared else "all at risk have contacts."
    return {
        "H1": "Inflows are not negative, are at most f*, and are continuous between break points.",
        "H2": f"Rates are constant and not negative, and {exits}",
        "H3": f"Infection is by mass action, and {mix}",
        "H4": "The initial state is not negative.",
    }


def _bounds(
    names: tuple[str, ...],
    layout: StateLayout,
    level: np.ndarray,
    envelope: tuple[np.ndarray, list[np.ndarray], float],
    until: float,
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    since, phi, rate = envelope
    upper = np.full((len(times), len(layout.rows(names)) - len(level)), np.inf)
    covered = times < until
    if phi:
        k = np.searchsorted(since, times[covered], side="right") - 1
        upper[covered] = np.array(phi)[k] * np.exp(-rate * (times[covered] - since[k]))[:, None]
    both = np.c_[np.where(covered[:, None], level, np.inf), upper]
    shapes = {name: layout.shape(name) for name in names}
    parts = np.split(both, np.cumsum([math.prod(each) for each in shapes.values()])[:-1], 1)
    found: Any = {n: part.reshape(-1, *shapes[n]) for n, part in zip(names, parts, strict=True)}
    return cast(Any, layout.totals(found))


def certify(model: Model, start: float) -> Certificate:
    """The certificate of a flow model with mass action."""
    system, people = recognise(model, start), reading.initial_state(model, start)
    reading.require(
        m_matrix.positive_vector(-system.A) is not None,
        "some of the susceptible never die or leave, as hypothesis H2 requires",
    )
    x = np.concatenate([people[name] for name in system.at_risk])
    names = [n for n in model.state_names() if n.partition("[")[0] in system.at_risk]
    states, notes = reading.infected_states(model), []

    # Any ceiling on the inflow will do for f*, so it is raised until u* covers the start.
    lowest = np.maximum(np.linalg.solve(-system.A, system.inflow), 0)  # (2.13)
    level = m_matrix.least_above(-system.A, np.maximum(x, lowest), system.inflow)
    if (raised := x > lowest * (1 + 1e-9)).any():
        notes.append(
            f"{names[raised.argmax()]} starts above the level that the inflow sustains, so f* is "
            "raised until u* covers the initial state."
        )
    matrix = -system.L - system.transmission(level)  # (2.14)
    witness, rate = m_matrix.positive_vector(matrix), m_matrix.least_eigenvalue(matrix)
    responsible = [states[i] for i in m_matrix.responsible(matrix)]
    restarts, breach = _restarts(model, system, start, level, names)
    phi: list[np.ndarray] = []
    if witness is None:
        reason = f"L* has the eigenvalue {rate:.6g}, so it is not a nonsingular M-matrix."
    else:
        envelopes = m_matrix.Envelopes.of(matrix)
        rate, phi = envelopes.rate, [envelopes.above(y) for _, y in restarts]
        reason = "L* is a nonsingular M-matrix, so the infected stay under a falling exponential"
        reason += ", restarted after each impulse." if model.impulses else "."
    if breach:
        broken = (
            f"impulse at t = {breach['time']:g} breaks (3.8): it leaves {breach['cause']} in "
            f"{breach['states'][0]}. Nothing is bounded from then on."
        )
        reason = f"{reason} Also, the {broken}" if witness is None else f"The {broken}"
        responsible += breach["states"]
    since = np.array([t for t, _ in restarts])
    bounded, until = (*system.at_risk, *model.infected), breach["time"] if breach else np.inf

    return Certificate(
        holds=witness is not None and breach is None,
        reason=reason,
        theorem=_THEOREM,
        hypotheses=_hypotheses(system),
        matrix=matrix,
        states=states,
        witness=witness,
        decay_rate=rate,
        responsible=tuple(responsible),
        quantities={
            "at_risk": tuple(names),
            "f*": np.maximum(-system.A @ level, system.inflow),
            "u*": level,
            "R0": _paper_r0(matrix),
            "t_k": since,
            "phi": np.array(phi) if phi else None,
            "S_k*": tuple(names[i] for i in _adverse(system, level, matrix)),
            "breach": breach,
        },
        notes=tuple(notes),
        _model=model,
        _start=start,
        _bounds=partial(_bounds, bounded, model.layout, level, (since, phi, rate), until),
    )
