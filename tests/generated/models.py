"""Generated models, each declared twice: for jaxepi, and as plain NumPy for SciPy to solve."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import root

import jaxepi as je

# Hazards per unit of a flow's own rate, from an array module, the time, and a share of a stratum.
HAZARDS = {
    "constant": lambda xp, t, share, p: 1.0,
    "mass action": lambda xp, t, share, p: 4 * p["contacts"] @ share,
    "power": lambda xp, t, share, p: 2 * share**0.9,
    "seasonal": lambda xp, t, share, p: 1 + p["amplitude"] * xp.sin(t / p["period"]),
    "campaign": lambda xp, t, share, p: xp.where(t > p["campaign"], 0.25, 1.0),
    "capped": lambda xp, t, share, p: xp.minimum(1.0, 0.2 + 3 * share),
}
RATES = ("rates", "turnover", "travel", "later")
TIMES = ("period", "campaign", "change", "pulse")


@dataclasses.dataclass(frozen=True)
class Structure:
    """Compartments with births and deaths, joined by flows of (kind, source, target, driver).

    The first flow's rate may follow a schedule, and an impulse may move people down the chain.
    """

    compartments: int
    strata: int
    flows: tuple[tuple[str, int, int, int], ...]
    schedule: str | None
    impulse: bool

    @property
    def names(self):
        return list("ABCD"[: self.compartments])

    def parameters(self, rng):
        """Values for every parameter. Nothing changes with time before t = 20 but the seasons."""
        return {
            "rates": rng.uniform(0.1, 1.5, len(self.flows)),
            "contacts": rng.dirichlet(np.ones(self.strata), self.strata),
            "travel": rng.uniform(0, 0.1, (self.strata, self.strata)),
            "size": 10 ** rng.uniform(0, 7),
            "turnover": rng.uniform(0.02, 0.2),
            "amplitude": rng.uniform(0, 0.8),
            "period": rng.uniform(1, 4),
            "later": rng.uniform(0.1, 1.5),
            "moved": rng.uniform(0.1, 0.9),
            **dict(zip(("campaign", "change", "pulse"), rng.uniform(20, 28, 3), strict=True)),
        }

    def declare(self, reverse=False):
        """The model; or the same with its compartments, flows and labels in reverse order."""
        names, order = self.names, slice(None, None, -1 if reverse else 1)

        def hazard(index, kind, driver):
            def rate(t, x, p):
                own = p.first if index == 0 else p.rates[index]
                return own * HAZARDS[kind](jnp, t, x[names[driver]] / p["size"], p)

            return rate

        flows = {
            f"flow{index}": je.Flow(names[source], names[target], hazard(index, kind, driver))
            for index, (kind, source, target, driver) in enumerate(self.flows)
        }
        flows["births"] = je.Inflow("A", lambda t, x, p: p.turnover * p["size"])
        flows |= {f"{n}_deaths": je.Flow(n, None, lambda t, x, p: p.turnover) for n in names}
        flows["journeys"] = je.Migration("B", "place", lambda t, x, p: p.travel)
        parameters = self.parameters(np.random.default_rng(0))
        parameters["first"] = lambda p: p.rates[0]
        if self.schedule:
            parameters["first"] = getattr(je, self.schedule)(
                lambda p: jnp.stack([p.change, 1.05 * p.change]),
                lambda p: jnp.stack([p.rates[0], p.later]),
            )
        pulse = je.Impulse(
            lambda p: p.pulse, lambda t, x, p: {"A": -p.moved * x.A, "B": p.moved * x.A}
        )
        return je.Model(
            names[order],
            parameters,
            flows=dict(list(flows.items())[order]),
            axes={"place": ["north", "east", "south"][: self.strata][order]},
            impulses=[pulse] * self.impulse,
        )

    def field(self, t, y, p, at):
        """The slopes of the compartments and of the first flow's count. Jumps are read `at`."""
        x, change = y.reshape(-1, self.strata), np.zeros((self.compartments + 1, self.strata))
        rates, ends = np.array(p["rates"]), (p["change"], 1.05 * p["change"])
        if self.schedule == "Interpolated":
            rates[0] = np.interp(t, ends, [rates[0], p["later"]])
        elif self.schedule and at > ends[1]:
            rates[0] = p["later"]
        for index, (kind, source, target, driver) in enumerate(self.flows):
            share, now = np.maximum(x[driver], 0) / p["size"], at if kind == "campaign" else t
            moving = rates[index] * HAZARDS[kind](np, now, share, p) * x[source]
            change[source] -= moving
            change[target] += moving
            change[-1] += moving * (index == 0)
        change[:-1] -= p["turnover"] * x[:-1]
        change[0] += p["turnover"] * p["size"]
        change[1] += x[1] @ p["travel"] - x[1] * p["travel"].sum(1)
        return change.ravel()

    def solve(self, p, start, times):
        """(time, compartment, stratum) by SciPy, with the first flow's counts as a last row."""
        breaks = [p["campaign"], p["change"], 1.05 * p["change"], p["pulse"]]
        stops = np.unique([*times, *(t for t in breaks if times[0] < t < times[-1])])
        y, rows = np.vstack([start, np.zeros(self.strata)]), []
        for before, t in zip([times[0], *stops], stops, strict=False):
            if t > before:
                options = {"args": (p, (before + t) / 2), "rtol": 1e-12, "atol": 1e-16 * p["size"]}
                found = solve_ivp(self.field, (before, t), y.ravel(), "DOP853", **options)
                y = found.y[:, -1].reshape(y.shape)
            if self.impulse and t == p["pulse"]:
                y[:2] += np.array([[-1], [1]]) * p["moved"] * y[0]
            if t in times:
                rows.append(y.copy())
                y[-1] = 0
        return np.array(rows)

    def starts(self, p, rng):
        """Parameters and initial states: far from, near and at an equilibrium."""
        far = np.zeros((self.compartments, self.strata))
        far[0], far[1] = p["size"], p["size"] * 10 ** rng.uniform(-7, -1, self.strata)
        steady, n = {**p, "amplitude": 0.0}, far.size

        def drift(x):
            return self.field(0, np.append(x, np.zeros(self.strata)), steady, 0)[:n]

        settled = solve_ivp(lambda t, x: drift(x), (0, 1000), far.ravel(), "LSODA").y[:, -1]
        rest = root(drift, settled, tol=1e-15).x.reshape(far.shape)
        rest = np.where(rest > 1e-9 * p["size"], rest, 0)
        near = rest * (1 + 1e-6 * rng.normal(size=rest.shape))
        return [(p, far), (steady, near), (steady, rest)]


@st.composite
def structures(draw):
    count = draw(st.integers(2, 4))
    compartment, flows = st.integers(0, count - 1), []
    # A chain reaches every compartment, and further flows join any two.
    pairs = [(index, index + 1) for index in range(count - 1)]
    pairs += [draw(st.permutations(range(count)))[:2] for _ in range(draw(st.integers(1, 2)))]
    for source, target in pairs:
        flows.append((draw(st.sampled_from(list(HAZARDS))), source, target, draw(compartment)))
    schedule = draw(st.sampled_from([None, "Piecewise", "Interpolated"]))
    return Structure(count, draw(st.integers(1, 3)), tuple(flows), schedule, draw(st.booleans()))
