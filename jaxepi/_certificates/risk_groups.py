"""Propositions 2.1 and 3.1 of Pertsev and Leonenko on HIV in risk groups."""

import bisect
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxepi._certificates import m_matrix, reading
from jaxepi._certificates.certificate import Certificate
from jaxepi._certificates.reading import amounts, require
from jaxepi._declaration import StepModel
from jaxepi._numerics.types import Params

_THEOREM = (
    'Proposition 3.1 of Pertsev and Leonenko, "Discrete stochastic model of HIV infection spread '
    'within a heterogeneous population"'
)


@dataclass(frozen=True)
class _Majorant:
    """System (3.1): m' = L m + f and n' = (C + D(m)) n, where D(m) is diag(m) `contact`."""

    L: np.ndarray
    C: np.ndarray
    contact: np.ndarray
    inflow: np.ndarray  # by step; the last row holds for ever

    def level(self, inflow: np.ndarray) -> np.ndarray:
        return np.maximum(np.linalg.solve(np.eye(len(inflow)) - self.L, inflow), 0)

    def matrix(self, m: np.ndarray) -> np.ndarray:
        return np.eye(len(m)) - self.C - m[:, None] * self.contact

    def path(self, m: np.ndarray, n: np.ndarray, steps: np.ndarray) -> dict[str, np.ndarray]:
        kept, done = {}, 0
        with np.errstate(over="ignore", invalid="ignore"):
            for until in np.unique(steps):
                for step in range(done, until):
                    n = self.C @ n + m * (self.contact @ n)
                    m = self.L @ m + self.inflow[min(step, len(self.inflow) - 1)]
                kept[until], done = (m, np.where(np.isnan(n), np.inf, n)), until
        return {name: np.array([kept[s][i] for s in steps]) for i, name in enumerate("SI")}


def _majorant(model: StepModel, start: float) -> _Majorant:
    (n,) = model.shape
    given = reading.constants(model, start, ("rho", "gamma", "p", "q", "r"), "the inflow 'f'")

    def moving(survival: str, movement: str) -> np.ndarray:
        alive = np.broadcast_to(given[survival], n)
        chances = np.where(np.eye(n, dtype=bool), 0, given[movement])
        require((alive >= 0) & (alive < 1), f"{survival!r} must lie in [0, 1)")
        valid = (chances >= 0).all() and (chances.sum(1) <= 1).all()
        require(valid, f"the chances in each row of {movement!r} must add up to 1 at most")
        return (chances + np.diag(1 - chances.sum(1))).T * alive

    L, C = moving("rho", "p"), moving("gamma", "q")
    require((given["r"] >= 0) & (given["r"] < 1), "'r' must lie in [0, 1)")
    # The paper goes on to replace ln(1 / (1 - r)) by r, which is smaller and so bounds nothing.
    contact = np.diag(L)[:, None] * -np.log1p(-given["r"]) * np.broadcast_to(given["gamma"], n)
    inflow = reading.by_step(model, start, ["f"])["f"]
    require(amounts(inflow), "the inflow 'f' must be finite and not negative (H2)")
    inflow = np.broadcast_to(inflow.reshape(len(inflow), -1), (len(inflow), n))
    return _Majorant(L, C, contact, inflow)


def _bounds(
    model: StepModel,
    start: float,
    majorant: _Majorant,
    people: Params,
    independent: bool,
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    found = majorant.path(people["S"], people["I"], reading.steps(model, start, times))
    return found if independent else reading.unbounded(found)


def certify(model: StepModel, start: float) -> Certificate:
    """The certificate of `hiv_risk_groups`."""
    majorant, people = _majorant(model, start), reading.initial_state(model, start)

    # Case 2 needs a ceiling on the inflow from some time theta on: take the earliest that serves.
    ceilings = np.maximum.accumulate(majorant.inflow[::-1])[::-1]
    changes = np.flatnonzero(np.diff(ceilings, axis=0, prepend=np.inf).any(1))

    def serves(step: int) -> bool:
        return m_matrix.positive_vector(majorant.matrix(majorant.level(ceilings[step]))) is not None

    theta = changes[bisect.bisect_left(changes, True, hi=len(changes) - 1, key=serves)]
    level = majorant.level(ceilings[theta])
    matrix = majorant.matrix(level)
    witness, root = m_matrix.positive_vector(matrix), m_matrix.least_eigenvalue(matrix)
    weights = np.linalg.solve(np.eye(len(matrix)) - majorant.C, np.ones(len(matrix)))
    weights = weights / weights.max() if witness is None else witness
    states = reading.infected_states(model)
    independent = reading.starts_independently(model, start)

    constant = (majorant.inflow == majorant.inflow[0]).all()
    since = start + theta * model.dt
    inflow = "constant (case 1)" if constant else f"at most f* from t = {since:g} on (case 2)"
    verdict = "not a nonsingular M-matrix."
    if witness is not None:
        verdict = "a nonsingular M-matrix, and the chance that anybody is infected tends to 0."
    return Certificate(
        holds=witness is not None,
        reason=f"C + D(m*) has spectral radius {1 - root:.8f}, so I - C - D(m*) is {verdict}",
        theorem=_THEOREM,
        hypotheses={"H1": "The initial sizes have finite means.", "H2": f"The inflow is {inflow}."},
        matrix=matrix,
        states=states,
        witness=witness,
        decay_rate=-np.log1p(-root) / model.dt if root < 1 else np.inf,
        responsible=tuple(states[i] for i in m_matrix.responsible(matrix)),
        quantities={
            "case": 1 if constant else 2,
            "theta": float(since),
            "f*": ceilings[theta],
            "m*": level,
            "spectral_radius": 1 - root,
            "R_j": 1 - matrix.sum(0),  # (3.5)
            "E_i": 1 - matrix @ weights / weights,  # (3.6)
            "xi": weights,
        },
        notes=() if independent else (reading.DEPENDENT_START,),
        _model=model,
        _start=start,
        _bounds=partial(_bounds, model, start, majorant, people, independent),
    )
