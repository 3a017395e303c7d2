"""London's measles on one core, beside pypomp's own model: a filter, and a pass of IF2.

    python benchmarks/measles.py FOLDER [PARTICLES]

FOLDER holds the town's reports and covariates, and the published estimates. Both packages run in
float64 under jaxepi's compiler options, and take turns. pypomp's samplers are approximate. Times
are CPU times, with compilation apart.
"""

import os
import sys
import time
from pathlib import Path

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jaxepi as je  # Before pypomp starts JAX, so that both get the same compiler options.

# isort: split
import jax
import numpy as np
import pypomp
from measles_model import DAY, FRACTIONS, START, estimates, priors, town

from jaxepi._calibration.methods.perturbed_model import perturbed_pass, step_sds
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._execution.programs import Program


def on_jaxepi(model, seen, particles):
    bootstrap = je.ParticleFilter(je.ChainBinomial(DAY), particles)
    posterior = Posterior.of(model, seen, priors(model), START, bootstrap)
    start = np.tile(prior_positions(posterior, jax.random.key(0))[1], (particles, 1))
    sds, program = step_sds(posterior, 0.02, 0.5), Program(perturbed_pass, posterior)

    def one_filter(seed):
        return je.log_likelihood(model, seen, method=bootstrap, start=START, seed=seed)

    def one_pass(seed):
        _, (log_likelihood, _) = program(start, sds, jax.random.key(seed), np.zeros(3, np.uint32))
        return log_likelihood

    return {"filter": one_filter, "IF2 pass": one_pass}


def on_pypomp(model, values, particles):
    theta, fitted = pypomp.PompParameters(values), priors(model)
    pomp = pypomp.models.UKMeasles.pomp("London", theta, "001", clean=True)
    sds = {name: (0.2 if name in FRACTIONS else 0.02) * (name in fitted) for name in values}
    walk = pypomp.RWSigma(sds, list(FRACTIONS))

    def bootstrap(seed):
        pomp.pfilter(particles, key=jax.random.key(seed), theta=theta)
        return np.asarray(pomp.results_history[-1].logLiks).item()

    def one_pass(seed):
        pomp.mif(particles, 1, walk, key=jax.random.key(seed), theta=theta)
        return pomp.results_history[-1].traces().iloc[-1]["logLik"]

    return {"filter": bootstrap, "IF2 pass": one_pass}


def main(folder, particles=2000, repeats=3):
    jax.config.update("jax_enable_compilation_cache", False)
    model, seen = town(Path(folder), "London")
    sides = {
        "jaxepi": on_jaxepi(model, seen, particles),
        "pypomp": on_pypomp(model, estimates(Path(folder), "London"), particles),
    }
    print(f"JAX {jax.__version__:14} seconds  speed-up  compile s  log-likelihood")
    for work in ("filter", "IF2 pass"):
        seconds, values = {name: [] for name in sides}, {name: [] for name in sides}
        for seed in range(repeats + 1):
            for name, side in sides.items():
                began = time.process_time()
                values[name].append(float(side[work](seed)))
                seconds[name].append(time.process_time() - began)
        for name, (first, *others) in seconds.items():
            ratio, each = np.median(np.divide(seconds["pypomp"][1:], others)), np.median(others)
            row = f"{work:9}{name:8}{each:9.2f}{ratio:10.2f}{first - each:11.1f}"
            print(f"{row}{np.mean(values[name]):16.1f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
