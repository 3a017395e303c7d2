"""The plague in Eyam, 1666, by PMMH: beside the published intervals and the exact posterior.

The data are Raggett's. The model is Ho and Suchard's: a Markov SIR chain that is observed exactly,
with flat priors on the logarithms. The exact posterior comes from the master equation, on a grid.
"""

import itertools
import time

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxepi as je

MONTHS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4])
S = np.array([254, 235, 201, 153, 121, 110, 97, 83])
I = np.array([7, 14, 22, 29, 20, 8, 8, 0])
PUBLISHED = {"alpha": (2.72, 3.81), "beta": (0.0165, 0.0233)}


MODEL = je.Model(
    ["S", "I"],
    {"alpha": 1.0, "beta": 0.01},
    {"S": S[0], "I": I[0]},
    {
        "infection": je.Infection("S", "I", lambda t, x, p: p.beta * x.I),
        "death": je.Flow("I", None, lambda t, x, p: p.alpha),
    },
)
SEEN = [
    je.Observed(name, MONTHS[1:], values[1:], lambda mean, p: dist.Delta(mean))
    for name, values in (("S", S), ("I", I))
]
PRIORS = {"alpha": dist.LogUniform(0.1, 100), "beta": dist.LogUniform(0.001, 1)}


def exact_likelihood(alpha, beta):
    """For arrays of rates, by uniformisation over the infections and deaths of each interval."""
    total = 1.0
    for (t0, s0, i0), (t1, s1, i1) in itertools.pairwise(zip(MONTHS, S, I, strict=True)):
        infections, deaths = np.ogrid[: s0 - s1 + 1, : s0 + i0 - s1 - i1 + 1]
        ill = np.maximum(i0 + infections - deaths, 0)[..., None]
        down, across = beta * (s0 - infections[..., None]) * ill, alpha * ill
        fastest = (down + across).max((0, 1))
        down, across, ticks = down / fastest, across / fastest, fastest * (t1 - t0)
        mass, chance = np.zeros(down.shape), 0.0
        mass[0, 0] = 1
        for tick in range(int(ticks.max() + 8 * ticks.max() ** 0.5)):
            chance += stats.poisson.pmf(tick, ticks) * mass[-1, -1]
            infected, died = mass * down, mass * across
            mass -= infected + died
            mass[1:] += infected[:-1]
            mass[:, 1:] += died[:, :-1]
        total *= chance
    return total


def exact_intervals(points=17):
    """The grid is coarse, but the logarithm of a marginal density is nearly a parabola."""
    logs = {"alpha": np.linspace(0.7, 1.6, points), "beta": np.linspace(-4.4, -3.5, points)}
    alpha, beta = np.exp(np.meshgrid(*logs.values(), indexing="ij")).reshape(2, -1)
    density, found = exact_likelihood(alpha, beta).reshape(points, points), {}
    for other, (name, grid) in zip((1, 0), logs.items(), strict=True):
        fine = np.linspace(grid[0], grid[-1], 20_001)
        mass = np.exp(np.polynomial.Polynomial.fit(grid, np.log(density.sum(other)), 6)(fine))
        found[name] = np.exp(np.interp([0.025, 0.975], mass.cumsum() / mass.sum(), fine))
    return found


if __name__ == "__main__":
    start = time.process_time()
    method = je.PMMH(je.ParticleFilter(je.Gillespie(), 5000), warmup=200, draws=1000)
    result = je.fit(MODEL, SEEN, PRIORS, method=method, seed=1)
    print(result.summary().to_string(), f"\n{time.process_time() - start:.0f} CPU seconds\n")
    print(f"95% interval{'PMMH':>16}{'exact':>18}{'published':>18}")
    for name, exact in exact_intervals().items():
        sampled = np.quantile(result.posterior[name], [0.025, 0.975])
        cells = (f"{low:.4g} to {high:.4g}" for low, high in (sampled, exact, PUBLISHED[name]))
        print(f"{name:8}", *(f"{cell:>19}" for cell in cells))
