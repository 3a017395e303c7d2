"""Simulation-based calibration of NUTS on an SIR model: the ranks of the truth must be uniform.

After Talts, Betancourt, Simpson, Vehtari and Gelman, "Validating Bayesian inference algorithms with
simulation-based calibration". The data come from SciPy, so the solver is checked too.
"""

import argparse
import logging

import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats

import jaxepi as je

DAYS = np.arange(2, 15, 2)
LOG_NORMALS = {"beta": (0.4, 0.25), "gamma": (-0.8, 0.25), "reported": (-1.0, 0.3)}
KEPT, BINS = 49, 10


def reports(mean, p):
    return dist.Poisson(p.reported * mean)


def ranks(trial):
    """How many of the thinned draws lie below the truth, for each parameter."""
    random = np.random.default_rng(trial)
    truth = {name: random.lognormal(*prior) for name, prior in LOG_NORMALS.items()}

    def field(t, y):
        new = truth["beta"] * y[0] * y[1] / 763
        return -new, new - truth["gamma"] * y[1]

    ill = integrate.solve_ivp(field, (0, 14), (762, 1), t_eval=DAYS, rtol=1e-9, atol=1e-9).y[1]
    seen = je.Observed("I", DAYS, random.poisson(truth["reported"] * ill), reports)
    priors = {name: dist.LogNormal(*prior) for name, prior in LOG_NORMALS.items()}
    method = je.NUTS(chains=2, warmup=150, draws=250, starts=2)
    draws = je.fit(je.models.sir(), seen, priors, method=method, seed=trial).draws(KEPT)
    return [np.sum(draws[name] < truth[name]) for name in LOG_NORMALS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    trials = parser.parse_args().trials
    logging.getLogger("jaxepi").setLevel(logging.ERROR)  # The chains are short on purpose.
    found = np.array([ranks(trial) for trial in range(trials)])
    for name, column in zip(LOG_NORMALS, found.T, strict=True):
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print(f"{name:9} ranks by tenth {counts}  chi-squared p = {stats.chisquare(counts)[1]:.2f}")


if __name__ == "__main__":
    main()
