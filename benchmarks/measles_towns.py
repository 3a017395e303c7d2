"""Measles at the published estimates: the mean and sd of five filters of 2,000 particles.

    python benchmarks/measles_towns.py FOLDER [TOWN...]

By default it takes all twenty towns. Those that FOLDER lacks come from pypomp's data, which leave
out a few doubtful reports that the paper may have kept.
"""

import sys
from pathlib import Path

import numpy as np
from measles_model import DAY, START, published, town

import jaxepi as je

FILTER = je.ParticleFilter(je.ChainBinomial(DAY), 2000)


def filters(model, seen, count, params=None):
    options = {"method": FILTER, "start": START}
    return np.array(
        [je.log_likelihood(model, seen, params, **options, seed=s) for s in range(count)]
    )


def main(folder, *names, count=5):
    table = published(Path(folder))
    print(f"{'town':18}{'published':>10}{'mean':>10}{'sd':>6}  collapsed")
    for name in names or table.index:
        found = filters(*town(Path(folder), name), count)
        ended = found[np.isfinite(found)]
        row = f"{ended.mean():10.1f}{ended.std(ddof=1):6.1f}" if len(ended) > 1 else " " * 16
        print(f"{name:18}{table.loglik[name]:10.1f}{row}{count - len(ended):11}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
