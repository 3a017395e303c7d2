"""The stationary distribution of coupled patches, beside SciPy's Lyapunov solve alone, on one core.

jaxepi's time includes finding the equilibrium and building both matrices from the declaration.
"""

import os
import sys
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

import jaxepi as je


def by_scipy(model, mean):
    """The covariance, from matrices written by hand. States are SF, IF, SM and IM by patch."""
    p = model.at(0.0)
    beta, leaving = np.asarray(p.beta), p.mu + p.gamma
    S, I = (np.asarray(mean[name]) for name in ("SF", "IF"))  # The sexes are alike.
    force, zero = np.diag(beta @ (I / (S + I))), np.zeros_like(beta)
    by_S, by_I = (S[:, None] * beta * each / (S + I) ** 2 for each in (-I, S))
    own = np.block([[-force - p.mu * np.eye(len(S)), zero], [force, -leaving * np.eye(len(S))]])
    other = np.block([[-by_S, -by_I], [by_S, by_I]])
    new = force * S
    noise = np.block([[new + np.diag(p.B + p.mu * S), -new], [-new, new + np.diag(leaving * I)]])
    drift = np.block([[own, other], [other, own]])
    return solve_continuous_lyapunov(drift, -np.kron(np.eye(2), noise))


def timed(work):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        found = jax.block_until_ready(work())
        seconds.append(time.process_time() - began)
    return seconds[0], min(seconds), found


def compare(patches):
    model = je.models.hiv_patches("open", patches)
    first, own, found = timed(lambda: je.stationary(model))
    _, theirs, covariance = timed(lambda: by_scipy(model, found.mean))
    error = abs(found.covariance - covariance).max() / covariance.max()
    slope = jax.jit(jax.grad(lambda beta: je.stationary(model, {"beta": beta}).sd["IF"][0]))
    gradient = timed(lambda: slope(model.parameters["beta"]))[1]
    times = f"{own:10.3f}{gradient:10.3f}{first - own:11.1f}{theirs:9.3f}"
    print(f"{model.size:6}{times}{own / theirs:7.1f}{error:12.0e}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    print("states  jaxepi s  gradient  compile s  SciPy s  ratio  difference")
    for count in map(int, sys.argv[1:] or (10, 100, 200)):
        compare(count)
