"""The working memory that the compiler plans for a filter and an IF2 pass, by the series' length.

python benchmarks/filter_memory.py [PARTICLES]
"""

import sys

import equinox as eqx
import jax
import numpy as np
from profile_coverage import FILTER, MODEL, PRIORS, measured

import jaxepi as je
from jaxepi._calibration.methods.perturbed_model import perturbed_pass, step_sds
from jaxepi._calibration.posterior import Posterior


def one_filter(posterior, key):
    return posterior.likelihood.evaluate(posterior.model, posterior.data, key).total


def megabytes(function, *given):
    found = eqx.filter_jit(function).lower(*given).compile().compiled.memory_analysis()
    return (found.temp_size_in_bytes + found.output_size_in_bytes) / 1e6


def main(particles=10_000):
    bootstrap, key = je.ParticleFilter(FILTER.engine, particles), jax.random.key(0)
    print("observations  filter MB  IF2 pass MB  one number for each particle and time, MB")
    for rows in (100, 10_000):
        seen = je.Observed("X", 1 + np.arange(rows), np.full(rows, 20), measured)
        posterior = Posterior.of(MODEL, seen, PRIORS, 0, bootstrap)
        given = np.zeros((particles, 2)), step_sds(posterior, 0.02, 0.5), key, [0]
        sizes = megabytes(one_filter, posterior, key), megabytes(perturbed_pass, posterior, *given)
        print(f"{rows:12}{sizes[0]:11.2f}{sizes[1]:13.2f}{8e-6 * rows * particles:10.0f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
