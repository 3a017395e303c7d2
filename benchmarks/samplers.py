"""Nanoseconds a draw on one core: jaxepi's samplers beside NumPy's and jax.random's."""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import _random as rnd

RUNS, ELEMENTS = 1024, 21
MIX = np.geomspace(2.5e4, 4e5, ELEMENTS).round()
CASES = {
    "binomial, means 1 to 165": ("binomial", MIX, np.geomspace(1, 165, ELEMENTS) / MIX),
    "binomial, n = 20, p = 0.1": ("binomial", 20.0, 0.1),
    "binomial, n = 14, p = 0.5 (the seam)": ("binomial", 14.0, 0.5),
    "binomial, n = 1e6, p = 0.3": ("binomial", 1e6, 0.3),
    "binomial, n = 1e10, p = 0.5": ("binomial", 1e10, 0.5),
    "Poisson, mean 3": ("poisson", 3.0),
    "Poisson, mean 1000": ("poisson", 1000.0),
    "gamma, shape 0.001": ("gamma", 1e-3),
    "gamma, shape 0.355": ("gamma", 0.355),
    "gamma, shape 20": ("gamma", 20.0),
}


def best(work, draws):
    """The least CPU time of five calls, in nanoseconds a draw."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        jax.block_until_ready(work())
        seconds.append(time.process_time() - start)
    return 1e9 * min(seconds) / draws


def looped(draw):
    """Steps of draws for all runs. Each step's arguments depend on the last, as a model's do."""

    def one_run(run, steps, first, *rest):
        def step(k, total):
            return total + draw(run, k, first + (total < 0), *rest)

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(ELEMENTS))

    return jax.jit(lambda *given: jax.vmap(lambda run: one_run(run, *given))(jnp.arange(RUNS)))


def ours(name):
    sampler, key = getattr(rnd, name), jax.random.key(1)
    return looped(lambda run, k, *given: sampler(rnd.stream(key, run).at(k), *given))


def stock(name):
    sampler, key, fold = getattr(jax.random, name), jax.random.key(1), jax.random.fold_in
    return looped(lambda run, k, *given: sampler(fold(fold(key, run), k), *given))


def main():
    rng, lanes = np.random.default_rng(1), RUNS * ELEMENTS
    programs = {name: (ours(name), stock(name)) for name in ("binomial", "poisson", "gamma")}
    print(f"{'ns a draw':38}{'jaxepi':>8}{'NumPy':>8}{'ratio':>7}{'jax.random':>12}{'ratio':>7}")
    for label, (name, *given) in CASES.items():
        given = [np.broadcast_to(each, ELEMENTS) for each in given]
        whole = [given[0].astype(np.int64), given[1]] if name == "binomial" else given
        fast, slow = programs[name]
        mine = best(lambda: fast(200, *given), 200 * lanes)  # noqa: B023
        theirs = best(lambda: slow(3, *given), 3 * lanes)  # noqa: B023
        sampler = getattr(rng, "standard_gamma" if name == "gamma" else name)
        plain = best(lambda: sampler(*whole, (20 * RUNS, ELEMENTS)), 20 * lanes)  # noqa: B023
        print(
            f"{label:38}{mine:8.1f}{plain:8.1f}{plain / mine:6.1f}x"
            f"{theirs:12.0f}{theirs / mine:6.0f}x"
        )


if __name__ == "__main__":
    main()
