"""IF2 and its profile beside an exact likelihood, on many simulated data sets.

    python benchmarks/profile_coverage.py [DATA SETS]

Each of a population stays with some chance, a Poisson number arrive, and the size is seen with
normal error. The forward algorithm gives the exact likelihood.
"""

import logging
import sys
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy import linalg, optimize, stats

import jaxepi as je

ARRIVALS, STAY, FIRST, ERROR = 6.0, 0.7, 100, 3.0
TIMES, SIZES, LEVELS = np.arange(1, 41), np.arange(FIRST + 20), (0.5, 0.8, 0.95)
PRIORS = {"arrivals": dist.LogNormal(1.5, 0.5), "stay": dist.Uniform(0, 1)}
FILTER = je.ParticleFilter(je.ChainBinomial(), 500)


def step(t, x, p, draw):
    return {"X": draw.binomial(x.X, p.stay) + draw.poisson(p.arrivals)}


def measured(mean, p):
    return dist.Normal(mean, ERROR)


MODEL = je.StepModel(["X"], {"arrivals": 1.0, "stay": 0.5}, {"X": FIRST}, step)


def simulated(rng):
    size = FIRST
    sizes = [size := rng.binomial(size, STAY) + rng.poisson(ARRIVALS) for _ in TIMES]
    return rng.normal(sizes, ERROR)


def exact(values, arrivals, stay):
    survivors = stats.binom.pmf(SIZES, SIZES[:, None], stay)
    moves = survivors @ np.triu(linalg.toeplitz(stats.poisson.pmf(SIZES, arrivals)))
    chances, total = 1.0 * (SIZES == FIRST), 0.0
    for densities in stats.norm.pdf(values[:, None], SIZES, ERROR):
        chances = chances @ moves * densities
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


def one(seed):
    """How far IF2 fell short; and by level, whether its interval and the exact one cover."""
    values = simulated(np.random.default_rng(seed))
    given = MODEL, je.Observed("X", TIMES, values, measured), PRIORS
    options = {"seed": seed, "progress": False}
    method = je.IF2(FILTER, iterations=50, starts=2, scale=0.05, cooling=0.1)
    fit = je.fit(*given, method=method, **options)
    estimate = [fit.posterior[name].item() for name in PRIORS]
    bounds = [(0.1, 30), (0.01, 0.99)]
    top = -optimize.minimize(lambda x: -exact(values, *x), estimate, bounds=bounds, tol=1e-6).fun
    held = optimize.minimize_scalar(
        lambda a: -exact(values, a, STAY), bounds=bounds[0], options={"xatol": 0.01}
    )
    method = je.IF2(FILTER, iterations=20, starts=1, scale=0.03, cooling=0.01, filters=4)
    around = estimate[1] + np.linspace(-0.12, 0.12, 9)
    found = je.profile(*given, "stay", around, method=method, **options)
    ends = np.array([found.interval(level) for level in LEVELS])
    covers = ~((ends[:, 0] > STAY) | (ends[:, 1] < STAY))
    exactly = 2 * (top + held.fun) < stats.chi2.ppf(LEVELS, 1)
    return top - exact(values, *estimate), np.isnan(ends).any(), covers, exactly


def main(count=200):
    warnings.filterwarnings("ignore", "The profile of")
    logging.getLogger("jaxepi").setLevel(logging.ERROR)
    rows = []
    for seed in range(count):
        rows.append(one(seed))
        if len(rows) % 20 == 0 or len(rows) == count:
            short, unended, covers, exactly = map(np.array, zip(*rows, strict=True))
            print(
                f"{len(rows)} data sets: IF2 is short of the maximum by {np.median(short):.3f} "
                f"(median), {short.max():.2f} (most). At levels {LEVELS} the profile covers "
                f"{covers.sum(0)}, and the exact one {exactly.sum(0)}; {unended.sum()} are open.",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
