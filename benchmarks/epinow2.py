"""Rt from EpiNow2's example data, with a weekly random walk, beside EpiNow2's published estimates.

Run it with the path of a CSV of that package's `example_confirmed`, with columns date and confirm.
The settings are those of its vignette "estimate_infections_options", with the delays' parameters
at their means. Two things differ: the prior of R is on its first week, and not on its geometric
mean; and the infections before the seeding transmit too.
"""

import sys
import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jaxepi as je

PUBLISHED = {
    "R": (0.85, 0.61, 1.2),
    "infection": (1979, 1035, 3966),
    "growth_rate": (-0.042, -0.11, 0.039),
}
SEEDING = 8  # days: the mean delay


def on_days(distribution, longest):
    """A delay's shares on days 0 to `longest`, for an event at any hour of day 0."""
    hours = (np.arange(1000) + 0.5) / 1000
    below = distribution.cdf(np.arange(longest + 1)[:, None] + hours).mean(1)
    return np.diff(below, prepend=0) / below[-1]


def reported(mean, p):
    return dist.NegativeBinomial2(mean, p.overdispersion**-2)


def main(path):
    cases = pd.read_csv(path)["confirm"].to_numpy()[:60]
    days = np.arange(1, 61)
    incubation = on_days(stats.lognorm(0.418, scale=np.exp(1.621)), 14)
    reporting = on_days(stats.lognorm(0.472381, scale=np.exp(0.581575)), 10)
    model = je.models.renewal(dist.Gamma(1.397, 0.384), longest=14)
    delay = np.convolve(incubation, reporting)
    seen = je.Observed("infection", days, cases, reported, delay=delay, weekday=True)
    variance = np.log(1 + 1 / 2**2)  # Of log R, for a mean of 2 and an sd of 1.
    first = dist.LogNormal(np.log(2) - variance / 2, variance**0.5)
    priors = {
        "R": je.RandomWalk(7, first, dist.HalfNormal(0.1)),
        "initial_infections": dist.LogNormal(np.log(cases[:7].mean()), 2),
        "overdispersion": dist.HalfNormal(0.25),
    }
    for method in (je.NUTS(), je.Laplace()):
        began = time.perf_counter(), time.process_time()
        fit = je.fit(model, seen, priors, start=-SEEDING, method=method, seed=1, progress=False)
        wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
        print(f"\n{type(method).__name__}: {wall:.0f} s, or {cpu:.0f} s of CPU, with compilation")
        print(fit.diagnostics)
        paths = fit.predict([59, 60], record=["infection", "growth_rate"]).isel(time=-1)
        paths["R"] = fit.posterior["R"].sel(R_time=59, method="ffill")
        print("On the last day: the median, and the 90% credible interval")
        for name, published in PUBLISHED.items():
            found = np.quantile(paths[name], [0.5, 0.05, 0.95])
            form = "{:.4g} ({:.4g} to {:.4g})"
            print(f"  {name:12} {form.format(*found):32} EpiNow2: {form.format(*published)}")


if __name__ == "__main__":
    main(sys.argv[1])
