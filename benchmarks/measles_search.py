"""IF2 on a town's measles, from starts a factor of two away from the published estimates.

    python benchmarks/measles_search.py FOLDER TOWN OUT [STARTS [ITERATIONS [PARTICLES]]]

Each start doubles or halves, at random, every estimated quantity, or the odds of a share. Ten
fresh filters of 2,000 particles judge the estimate, and the published point. OUT keeps the
checkpoint, the fit and the traces.
"""

import sys
import time
from pathlib import Path

import numpy as np
from measles_model import DAY, SHARES, START, priors, town
from measles_towns import filters
from scipy.special import expit, logit, logsumexp

import jaxepi as je


def far_starts(model, count):
    rng, starts = np.random.default_rng(0), [{} for _ in range(count)]
    for start in starts:
        for name in priors(model):
            value = float(model.parameters[name])
            # The other fractions are relative to this one.
            factor = 1.0 if name == "R_0" else rng.choice([0.5, 2.0])
            start[name] = expit(logit(value) + np.log(factor)) if name in SHARES else value * factor
    return starts


def search(model, seen, out, particles, **settings):
    bootstrap = je.ParticleFilter(je.ChainBinomial(DAY), particles)
    method = je.IF2(bootstrap, cooling=0.1, filters=3, **settings)
    fit = je.fit(model, seen, priors(model), start=START, method=method, checkpoint=out)
    fit.save(out, overwrite=True)
    fit.plot_searches().savefig(out / "searches.png")
    ends = fit.searches.isel(iteration=-1, drop=True).to_dataframe()
    print(ends.T.to_string(float_format="{:.5g}".format), fit.diagnostics, sep="\n", flush=True)
    return fit


def main(folder, name, out, starts=2, iterations=55, particles=5000):
    model, seen = town(Path(folder), name)
    starts = far_starts(model, starts)
    fit = search(model, seen, Path(out), particles, iterations=iterations, starts=starts)
    print(f"{time.process_time():.0f} CPU seconds, with compilation", flush=True)
    estimate = {name: each.item() for name, each in fit.posterior.items()}
    for label, params in {"IF2's estimate": estimate, "The published point": None}.items():
        found = filters(model, seen, 10, params)
        print(f"{label}: {logsumexp(found) - np.log(10):.1f}, from {found.round(1)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:4], *map(int, sys.argv[4:]))
