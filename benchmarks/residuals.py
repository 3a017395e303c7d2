"""How often the checks of residuals warn, on fits to data from the right model and from wrong ones.

python benchmarks/residuals.py [TRIALS]
"""

import logging
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import signal

import jaxepi as je

DAYS = np.arange(1, 37)
MODEL = je.models.sir().replace(
    parameters={"beta": 0.6, "gamma": 0.25}, initial={"S": 5000, "I": 5}
)
RATES = {"beta": dist.LogNormal(-0.5, 0.3), "gamma": dist.LogNormal(-1.4, 0.3)}
METHOD = je.Laplace(draws=400, starts=1, proposals=800)


def poisson(mean, p):
    return dist.Poisson(mean)


def log_normal(mean, p):
    return dist.LogNormal(jnp.log(mean), p.sd)


def counts(values):
    return je.Observed("infection", DAYS, values, poisson, cumulative=False), RATES


def levels(values, declared):
    seen = je.Observed("I", DAYS, values, log_normal, correlation=declared)
    return seen, RATES | {"sd": dist.LogNormal(-1.5, 0.5)}


def main(trials):
    logging.getLogger("jaxepi").setLevel(logging.ERROR)
    out = je.simulate(MODEL, [0, *DAYS], record=["infection", "I"])
    new, ill = (np.asarray(out[name][1:]) for name in ("infection", "I"))
    random = np.random.default_rng(1)

    def persistent():
        noise = signal.lfilter([0.6], [1, -0.8], random.normal(size=100))
        return ill * np.exp(0.2 * noise[-len(DAYS) :])

    cases = {
        "Poisson counts, as declared": lambda: counts(random.poisson(new)),
        "Errors of correlation 0.8, as declared": lambda: levels(persistent(), 0.8),
        "Errors of correlation 0.8, declared 0": lambda: levels(persistent(), 0.0),
        "Negative binomial counts, declared Poisson": lambda: counts(
            random.poisson(new * random.gamma(20, 1 / 20, len(DAYS)))
        ),
    }
    for name, make in cases.items():
        failed = np.zeros((trials, 2), bool)
        for seed in range(trials):
            fit = je.fit(MODEL, *make(), method=METHOD, seed=seed, progress=False)
            failed[seed] = [not each.passed for each in fit.residuals().checks.findings]
        waves, misses = failed.sum(0)
        either = failed.any(1).sum()
        print(f"{name}: {either} of {trials} (waves {waves}, misses {misses})", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
