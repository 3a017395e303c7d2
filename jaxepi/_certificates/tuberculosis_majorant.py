"""The majorant (2.3)-(2.5) of the tuberculosis model, and its linear part."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from jaxepi._certificates import m_matrix, reading
from jaxepi._certificates.reading import amounts, require
from jaxepi._declaration import StepModel

COHORTS = ("S", "L", "D", "B", "D0", "B0")
S, L, D, B, D0, B0 = range(6)
_MOVES = ((D, L), (D, B), (D, D0), (B, D), (B, B0), (D0, L), (D0, B0), (B0, D0))
_CHANCES = ("lambda_S", "delta_S", "lambda_L", "delta_L", "lambda_j", "delta_j", "theta_L", "sigma")
_ARRIVALS = ("phi_N", "f_S", "f_L", *(f"phi_{name}" for name in COHORTS))


@dataclass(frozen=True)
class Majorant:
    """The paper's f, with the arrivals that drive it. The last row of each table holds for ever."""

    linear: np.ndarray  # survival and moves that need no contact, from column to row
    places: np.ndarray  # visited by one person of each cohort
    r_S: float
    r_L: float
    r_N: np.ndarray  # by day of age
    p_S_D: float
    grown: float  # phi_N* sigma
    early: np.ndarray  # f_S and f_L, by step
    immigration: np.ndarray  # by step and cohort

    @staticmethod
    def of(model: StepModel, start: float) -> "Majorant":
        """Read the parameters, and refuse those that the theorem does not cover."""
        moves = {f"p_{COHORTS[a]}_{COHORTS[b]}": (a, b) for a, b in _MOVES}
        survival = [f"rho_{name}" for name in COHORTS]
        chances = [*survival, *moves, *_CHANCES, "p_S_D"]
        fixed = [*chances, "r_B", "gamma_B0", "age_bands", *({"pulses"} & set(model.parameters))]
        p = reading.constants(model, start, fixed, "births and immigration")
        for name in chances:
            require((p[name] >= 0) & (p[name] <= 1), f"{name!r} must lie in [0, 1]")
        for name in (*survival, "p_D_B"):
            require(0 < p[name] < 1, f"{name!r} must lie strictly between 0 and 1")
        require(amounts([p["r_B"], p["gamma_B0"]]), "'r_B' and 'gamma_B0' must not be negative")

        linear = np.zeros((6, 6))
        for name, (source, target) in {**moves, "theta_L": (L, D)}.items():
            linear[target, source] = p[name]
        require(linear.sum(0) <= 1, "the chances of leaving a cohort must add up to 1 at most")
        rho = np.array([p[name] for name in survival])
        linear = (linear + np.diag(1 - linear.sum(0))) * rho

        days = len(model.history["births"]) - 1
        risks = [p[f"lambda_{who}"] * p[f"delta_{who}"] for who in "SLj"]
        require([(each < 1).all() for each in risks], "each lambda times delta must be below 1")
        r_S, r_L, r_N = (-np.log1p(-each) for each in risks)
        widths = np.diff(np.minimum(np.round(p["age_bands"]).ravel(), days), prepend=0, append=days)
        require(widths >= 0, "'age_bands' must be in order, and not negative")
        if r_N.size == len(widths):
            r_N = np.repeat(r_N, widths.astype(int))

        table = reading.by_step(model, start, (*_ARRIVALS, "m_v"))
        for name in _ARRIVALS:
            require(amounts(table[name]), f"{name!r} must be finite and not negative")
        require(table["m_v"] >= 1, "'m_v' must be 1 or more")
        given = np.ceil(np.ravel(p.get("pulses", [])) - start) - 1
        require(np.isfinite(given), "'pulses' must be finite")
        given = given[given >= 0]
        count = max(len(table["m_v"]), int(reading.steps(model, 0.0, given.max(initial=0))) + 2)
        table = {n: np.pad(each, (0, count - len(each)), "edge") for n, each in table.items()}
        pulses = 1 / table["m_v"] + np.bincount(given.astype(int), minlength=count)
        return Majorant(
            linear=linear,
            places=p["r_B"] * rho * [0, 0, 0, 1, 0, p["gamma_B0"]],
            r_S=float(r_S),
            r_L=float(r_L),
            r_N=np.broadcast_to(r_N, days).copy(),
            p_S_D=float(p["p_S_D"]),
            grown=float(table["phi_N"].max() * p["sigma"]),
            early=np.stack([table["f_S"], table["f_L"]], 1),
            immigration=np.stack([pulses * table[f"phi_{name}"] for name in COHORTS], 1),
        )

    def adults(self, z: np.ndarray) -> np.ndarray:
        """A step of (2.4), without arrivals."""
        places, after = self.places @ z, self.linear @ z
        infected = -after[S] * np.expm1(-self.r_S * places)
        reinfected = -self.linear[L, L] * z[L] * np.expm1(-self.r_L * places)
        after[L] += (1 - self.p_S_D) * infected
        after[D] += self.p_S_D * infected + reinfected
        return after

    def steady(self, w: np.ndarray) -> np.ndarray:
        """f(w, ..., w)."""
        exposed = -np.expm1(-self.r_N.sum() * (self.places @ w))
        return self.adults(w) + self.grown * np.array([1, exposed, 0, 0, 0, 0])

    def path(self, z: np.ndarray, steps: int) -> np.ndarray:
        """z(0) to z(steps), shaped (time, cohort)."""
        path, places, days = np.empty((steps + 1, 6)), np.empty(steps), len(self.r_N)
        path[0], last = z, len(self.early) - 1
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(steps):
                places[step] = self.places @ z
                z = self.adults(z) + self.immigration[min(step, last)]
                if step + 1 < days:
                    z[:2] += self.early[min(step, last)]
                else:
                    z[S] += self.grown
                    z[L] -= self.grown * np.expm1(-self.r_N @ places[step + 1 - days : step + 1])
                path[step + 1] = z
        return np.where(np.isnan(path), np.inf, path)

    def matrix(self, susceptible: float, rate: float = 0.0) -> np.ndarray:
        """I less the slope of f at no infection, over the infected, for solutions exp(-rate t)."""
        lags = np.arange(len(self.r_N))[::-1]
        children = self.grown * self.r_N @ np.exp(np.minimum(rate * lags, 200))
        adults = self.linear[S, S] * susceptible * self.r_S
        infected = np.array([(1 - self.p_S_D) * adults + children, self.p_S_D * adults, 0, 0, 0])
        return np.exp(-rate) * np.eye(5) - self.linear[L:, L:] - np.outer(infected, self.places[L:])

    def decay_rate(self, susceptible: float) -> float:
        """The rate at which the linear part decays, with the children's delay."""

        def root(rate: float) -> float:
            return m_matrix.least_eigenvalue(self.matrix(susceptible, rate))

        # The delay can only bring the rate nearer to 0.
        undelayed = -np.log1p(-min(root(0.0), 1 - 1e-12))
        if root(0.0) * root(undelayed) >= 0:
            return float(undelayed)
        return float(brentq(root, 0.0, undelayed, xtol=1e-18))
