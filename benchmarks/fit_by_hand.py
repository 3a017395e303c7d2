"""The study in south-africa/, written by hand with diffrax and numpyro; fit.py runs it as the peer.

All settings are the libraries' defaults, but for those that they lack or that could not work: Tsit5
at rtol 1e-6, a dense metric, a start at the priors' medians, and a process for each core, since
numpyro's parallel chains fail on diffrax's default adjoint.
"""

import multiprocessing
import tomllib
from functools import partial
from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import random
from numpyro.infer import MCMC, NUTS, init_to_median

numpyro.enable_x64()

FOLDER = Path(__file__).resolve().parent / "south-africa"
STUDY = tomllib.loads((FOLDER / "study.toml").read_text("utf-8"))
PRIORS = STUDY["priors"]
TABLE = np.genfromtxt(FOLDER / STUDY["observed"][0]["table"], delimiter=",", names=True)
MU, TAU, ALPHA = 0.0155, 0.234, np.array([0.34, 0.01, 0.65])
INFECTIOUS, INFECTIOUS_CHANGED = np.array([0.15, 0.2, 1.0]), np.array([0.16, 0.2, 0.12])


def column(name, offset):
    known = ~np.isnan(TABLE[name])
    return TABLE["year"][known] + offset, TABLE[name][known]


COVERAGE = column("art_coverage_pct", 1)
PREVALENCE = column("prevalence_15_49_pct", 1)
INFECTIONS = column("new_infections_15_49", 1)
POPULATION = column("population_15_49", 0.5)
TIMES = np.union1d(np.arange(1990, 2026), POPULATION[0])


def field(t, y, p):
    S, Sb, I, Ib = y[0], y[1], y[2:5], y[5:8]
    change = p["change_untreated"] + p["change_treated"] * jnp.interp(t, *COVERAGE) / 100
    new = p["beta"] * S * (INFECTIOUS @ I + INFECTIOUS_CHANGED @ Ib) / y[:9].sum()
    progress = jnp.array([p["rho1"], 0, p["rho2"]]) * I
    protected, changed = p["gamma1"] * S - p["gamma2"] * Sb, change * I - p["relapse"] * Ib
    return jnp.hstack(
        [
            p["B"] - new - protected - MU * S,
            protected - MU * Sb,
            ALPHA * new - changed - progress - MU * I,
            changed - MU * Ib,
            progress.sum() - (MU + TAU) * y[8],
            new,
        ]
    )


def model():
    p = {n: numpyro.sample(n, dist.LogNormal(v["loc"], v["scale"])) for n, v in PRIORS.items()}
    infected = p["population_1990"] * p["prevalence_1990"]
    start = jnp.hstack([p["population_1990"] - infected, 0, ALPHA * infected, jnp.zeros(5)])
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        TIMES[0],
        TIMES[-1],
        None,
        start,
        args=p,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-3),
        throw=False,
    ).ys

    def at(times):
        return path[np.searchsorted(TIMES, times)]

    means = {
        "prevalence": 100 * at(PREVALENCE[0])[:, 2:9].sum(1) / at(PREVALENCE[0])[:, :9].sum(1),
        "infections": at(INFECTIONS[0])[:, 9] - at(INFECTIONS[0] - 1)[:, 9],
        "population": at(POPULATION[0])[:, :9].sum(1),
    }
    for (name, mean), data in zip(means.items(), (PREVALENCE, INFECTIONS, POPULATION), strict=True):
        errors = dist.LogNormal(jnp.log(mean), p[f"error_{name}"], validate_args=False)
        numpyro.sample(name, errors, obs=data[1])


def in_turn(warmup, draws, seed, numbers):
    kernel = NUTS(model, init_strategy=init_to_median, dense_mass=True)
    settings = {"num_chains": len(numbers), "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, **settings)
    mcmc.run(random.fold_in(random.key(seed), numbers[0]))
    return {name: np.asarray(each) for name, each in mcmc.get_samples(True).items()}


def sample(chains, warmup, draws, seed):
    shares = np.array_split(np.arange(chains), min(chains, multiprocessing.cpu_count()))
    with multiprocessing.get_context("spawn").Pool(len(shares)) as pool:
        found = pool.map(partial(in_turn, warmup, draws, seed), shares)
    return {name: np.concatenate([each[name] for each in found]) for name in PRIORS}
