"""One likelihood of the boarding-school outbreak on one core: beside pypomp and a Numba filter.

All three run the same chain-binomial SIR model in float64, with ten steps a day, Poisson
observations of I and systematic resampling. pypomp uses its own fast binomial sampler, which is
approximate; the other two are exact. Times are CPU times, and leave compilation out.
"""

import math
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jaxepi as je  # Before pypomp starts JAX, so that both get the same compiler options.

# isort: split
import jax
import jax.numpy as jnp
import numba
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pypomp

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], float)
DAYS = np.arange(1.0, 15)
BETA, GAMMA, PEOPLE, STEPS = 1.9, 0.48, 763, 10


def on_jaxepi(particles):
    seen = je.Observed("I", DAYS, IN_BED, lambda mean, p: dist.Poisson(mean))
    model, method = je.models.sir(), je.ParticleFilter(je.ChainBinomial(1 / STEPS), particles)
    params = {"beta": BETA, "gamma": GAMMA}
    return jax.jit(lambda seed: je.log_likelihood(model, seen, params, method=method, seed=seed))


def on_pypomp(particles):
    def rinit(theta_, key, covars, t0):
        return {"S": PEOPLE - 1.0, "I": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        people = jnp.array([X_["S"], X_["I"]])
        hazards = jnp.array([theta_["beta"] * X_["I"] / PEOPLE, theta_["gamma"]])
        infected, recovered = pypomp.random.fast_binomial(key, people, -jnp.expm1(-hazards * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], X_["I"])

    model = pypomp.Pomp(
        pd.DataFrame({"in_bed": IN_BED}, DAYS),
        pypomp.PompParameters({"beta": BETA, "gamma": GAMMA}),
        ["S", "I"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=STEPS,
    )

    def run(seed):
        model.pfilter(particles, key=jax.random.key(seed))
        return np.asarray(model.results_history[-1].logLiks).item()

    return run


@numba.njit
def filter_loop(rng, particles, data):
    S, I = np.full(particles, PEOPLE - 1), np.ones(particles, np.int64)
    weights, chosen, total = np.zeros(particles), np.zeros(particles, np.int64), 0.0
    recovery = -math.expm1(-GAMMA / STEPS)
    for seen in data:
        for j in range(particles):
            s, i = S[j], I[j]
            for _ in range(STEPS):
                infected = rng.binomial(s, -math.expm1(-BETA * i / (PEOPLE * STEPS)))
                s, i = s - infected, i + infected - rng.binomial(i, recovery)
            S[j], I[j], weights[j] = s, i, seen * math.log(i) - i if i else -np.inf
        highest = weights.max()
        sums = np.cumsum(np.exp(weights - highest))
        total += highest + math.log(sums[-1] / particles) - math.lgamma(seen + 1)
        offset, k = rng.random(), 0
        for j in range(particles):
            while sums[k] < (j + offset) / particles * sums[-1]:
                k += 1
            chosen[j] = k
        S, I = S[chosen], I[chosen]
    return total


def on_numba(particles):
    return lambda seed: filter_loop(np.random.default_rng(seed), particles, IN_BED)


def measure(work, repeats):
    """Seconds to compile, milliseconds a filter, and the estimates."""
    seconds, values = [], []
    for seed in range(repeats + 1):
        start = time.process_time()
        values.append(float(work(seed)))
        seconds.append(time.process_time() - start)
    return seconds[0], 1e3 * np.median(seconds[1:]), np.array(values)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"{'particles':>9} {'':7}{'ms':>8}{'ratio':>8}{'compile s':>11}  log-likelihood (sd)")
    for particles in (1000, 10_000, 100_000):
        times = []
        for name, build in (("jaxepi", on_jaxepi), ("pypomp", on_pypomp), ("Numba", on_numba)):
            compiling, each, values = measure(build(particles), 5 if particles > 10_000 else 20)
            times.append(each)
            row = f"{particles:9} {name:7}{each:8.1f}{each / times[0]:7.1f}x{compiling:11.1f}"
            print(f"{row}  {values.mean():.2f} ({values.std(ddof=1):.2f})")
