"""Assertions 2.1 and 2.2 of Pertsev and Leonenko on tuberculosis with immigration."""

from functools import partial

import numpy as np

from jaxepi._certificates import m_matrix, reading
from jaxepi._certificates.certificate import Certificate
from jaxepi._certificates.tuberculosis_majorant import COHORTS, B, D, L, Majorant, S
from jaxepi._declaration import StepModel

_THEOREM = (
    'Assertions 2.1 and 2.2 of Pertsev and Leonenko, "Analysis of a stochastic model for the '
    'spread of tuberculosis with regard to reproduction and seasonal immigration of individuals"'
)
_TRANSIENT = 20_000  # days for which endless immigration is followed, before it is bounded for ever
_ROUNDING = 1 + 1e-9


def _threshold(majorant: Majorant, matrix: np.ndarray) -> tuple[float, np.ndarray, float]:
    """R0 (2.30), each cohort's bound for each one in B, and the largest bound on B (2.35)."""
    rows = np.vstack([np.zeros(6), np.c_[np.zeros(5), matrix]])
    # (2.24)-(2.26) and (2.32) as equalities; the row of D is the inequality that is left.
    system = rows.copy()
    system[S], system[D] = np.eye(6)[S], np.eye(6)[B]
    each = np.maximum(np.linalg.solve(system, np.eye(6)[D]), 0)
    beta_9 = (np.eye(6) - majorant.linear)[D, D:] @ each[D:]
    r0 = 1 - rows[D] @ each / beta_9
    curvature = majorant.linear[L, L] * each[L] * majorant.r_L * (majorant.places @ each)
    return float(r0), each, beta_9 * (1 - r0) / curvature if curvature else np.inf


def _invariant_level(majorant: Majorant, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A level above `least` that endless immigration cannot pass, or else one past `most`."""
    level, stay = least, np.diag(majorant.linear)
    for _ in range(100_000):
        following = majorant.steady(level) + majorant.immigration[-1]
        if (following <= level).all() or (level > most * _ROUNDING).any():
            return level
        # Each cohort goes straight to its own balance, and a little beyond so that this ends.
        balance = level + (following - level) / (1 - stay)
        level = np.where(following > level, balance * (1 + 1e-10), level)
    return np.full(6, np.nan)


def _bounds(
    model: StepModel,
    start: float,
    majorant: Majorant,
    path: np.ndarray,
    independent: bool,
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    steps = reading.steps(model, start, times)
    z = path if steps.max() < len(path) else majorant.path(path[0], steps.max())
    found = dict(zip(COHORTS, z[steps].T, strict=True))
    return found if independent else reading.unbounded(found)


def certify(
    model: StepModel, start: float, margin: float | None = None, ceiling: float | None = None
) -> Certificate:
    """The certificate of `tb_immigration`; `margin` is Delta_1 and `ceiling` Remark 2.1's w_4."""
    majorant, people = Majorant.of(model, start), reading.initial_state(model, start)
    independent = reading.starts_independently(model, start)
    first = np.concatenate([people[name] for name in COHORTS])
    days, endless = len(majorant.r_N), majorant.immigration[-1]
    horizon = max(days, len(majorant.immigration)) + (days + _TRANSIENT) * bool(endless.any())
    path = majorant.path(first, horizon)

    loss = 1 - majorant.linear[S, S]
    free = majorant.grown / loss  # (2.13)
    limit = free + endless[S] / loss
    if margin is None:
        margin = max(path[:, S].max(), limit) - free
    matrix = majorant.matrix(free + margin)
    witness = m_matrix.positive_vector(matrix)
    r0, each, largest = _threshold(majorant, matrix)

    def vector(excreting: float) -> np.ndarray:
        return np.array([free + margin, *(excreting * k if k else 0.0 for k in each[L:])])

    states = reading.infected_states(model)
    quantities = {"R0": r0, "Delta_1": float(margin), "w*": np.eye(6)[S] * free, "w/w_4": each}
    quantities |= dict.fromkeys(["w_hat", "w", "w_least", "admissible", "first_excess"])
    holds = False
    if witness is None:
        responsible = [states[i] for i in m_matrix.responsible(matrix)]
        reason = f"R0 = {r0:.6f} by (2.30) is not below 1, so there is no bounding vector."
    else:
        w = vector(largest if ceiling is None else min(largest, ceiling))
        over = path > w * _ROUNDING
        peak = path.max(0)
        if endless.any() and not over.any():
            peak = np.maximum(peak, _invariant_level(majorant, path[-days:].max(0), w))
        excess = ~(peak <= w * _ROUNDING)
        admissible = independent and not excess.any()
        responsible = [name for name, bad in zip(COHORTS, excess, strict=True) if bad]
        quantities |= {"w_hat": vector(largest), "w": w, "admissible": admissible}
        reason = f"R0 = {r0:.6f} by (2.30) is below 1"
        if not independent:
            reason += ", but the majorant is not known to hold from this random start."
        elif over.any():
            quantities["first_excess"] = when = float(start + over.any(1).argmax() * model.dt)
            reason += f", but the majorant passes the bounding vector at t = {when:g}."
        elif excess.any():
            reason += ", but immigration may in time carry the majorant past the bounding vector."
        else:
            quantities["w_least"] = vector((peak[each > 0] / each[each > 0]).max())
            holds = not endless[L:].any()
            responsible = [name for name, new in zip(states, endless[L:], strict=True) if new]
            reason += " and the means stay under the bounding vector for ever"
            reason += (
                ", so the chance that any adult is infected tends to 0."
                if holds
                else ", but infected people never stop arriving."
            )

    return Certificate(
        holds=holds,
        reason=reason,
        theorem=_THEOREM,
        hypotheses={
            "(2.1)": f"On average, at most {majorant.grown:g} born on one day come of age."
        },
        matrix=matrix,
        states=states,
        witness=witness,
        decay_rate=majorant.decay_rate(free + margin) / model.dt,
        responsible=tuple(responsible),
        quantities=quantities,
        notes=() if independent else (reading.DEPENDENT_START,),
        _model=model,
        _start=start,
        _bounds=partial(_bounds, model, start, majorant, path, independent),
    )
