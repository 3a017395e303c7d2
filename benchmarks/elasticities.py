"""All elasticities of 30 years' infections in ten patches, beside finite differences over SciPy."""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

jax.config.update("jax_enable_compilation_cache", False)

YEARS, FLOWS = 30, ["infection_F", "infection_M"]
MODEL = je.models.hiv_patches("open", patches=10)
PARAMS = {
    "beta": MODEL.parameters["beta"] / 2,
    "mu": np.full(10, 0.02),
    "gamma": np.full(10, 0.08),
    "B": np.full(10, 1000.0),
}
POINT = np.concatenate([each.ravel() for each in PARAMS.values()])


def infections(params):
    out = je.simulate(MODEL, [0, YEARS], params=params, record=FLOWS)
    return sum(out[name].sum() for name in FLOWS)


def elasticities(params):
    return je.elasticities(infections, params)


def by_jaxepi(function=elasticities):
    found = function(PARAMS)
    return np.concatenate([np.ravel(found[name]) for name in PARAMS])


def infections_by_scipy(point, rtol):
    beta, (mu, gamma, arrivals) = point[:100].reshape(10, 10), point[100:].reshape(3, 10)

    def field(t, y):
        susceptible, infected = y[:-1].reshape(2, 2, 10)  # each by sex and patch
        new = susceptible * ((infected / (susceptible + infected))[::-1] @ beta.T)
        changes = (arrivals - new - mu * susceptible, new - (mu + gamma) * infected, [new.sum()])
        return np.concatenate(changes, axis=None)

    start = np.r_[np.full(20, 50_000.0), np.zeros(10), 100, np.zeros(10)]
    return solve_ivp(field, (0, YEARS), start, "DOP853", rtol=rtol, atol=1e-6).y[-1, -1]


def by_differences(central, step, rtol):
    def logs(change):
        steps = np.exp(change * np.eye(POINT.size))
        return np.log([infections_by_scipy(POINT * each, rtol) for each in steps])

    if central:
        return (logs(step) - logs(-step)) / (2 * step)
    return (logs(step) - np.log(infections_by_scipy(POINT, rtol))) / step


def timed(work, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        found = work()
        seconds.append(time.process_time() - start)
    return min(seconds), found


def main():
    exact = by_differences(True, 1e-4, 1e-12)
    first, _ = timed(by_jaxepi, 1)
    compiled = jax.jit(elasticities)
    results = {
        "jaxepi": timed(by_jaxepi, 5),
        "jaxepi, under jit": timed(lambda: by_jaxepi(compiled), 5),
        "SciPy, one-sided differences": timed(lambda: by_differences(False, 1e-6, 1e-7), 3),
        "SciPy, central differences": timed(lambda: by_differences(True, 1e-4, 1e-7), 3),
    }
    print(f"{POINT.size} parameters; JAX {jax.__version__}; CPU time on one core")
    print(f"jaxepi's first call, with compilation: {first:.1f} s\n")
    print("| Method | ms | Times as long | Largest error |\n|---|---|---|---|")
    for name, (seconds, found) in results.items():
        ratio, error = seconds / results["jaxepi"][0], abs(found - exact).max()
        print(f"| {name} | {1e3 * seconds:.1f} | {ratio:.1f} | {error:.1e} |")


if __name__ == "__main__":
    main()
