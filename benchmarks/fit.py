"""Effective samples a second on the study in south-africa/, beside the same model written by hand.

Each side runs in a fresh process with no compilation cache, and is timed from its first import.
Both have the same compiler options and a dense metric.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

STUDY = Path(__file__).resolve().parent / "south-africa" / "study.toml"


def ours(chains, warmup, draws, seed):
    import jaxepi as je
    from jaxepi._cli.subject import read_study
    from jaxepi._studies.observations import read_measurements
    from jaxepi._studies.priors import build_priors

    study = read_study(STUDY, {}).open()
    seen = [each.observed() for each in read_measurements(study)]
    method = je.NUTS(chains=chains, warmup=warmup, draws=draws, target_accept=0.95)  # the study's
    fit = je.fit(study.model, seen, build_priors(study), start=1990, method=method, seed=seed)
    return {name: each.values for name, each in fit.posterior.items()}


def by_hand(*settings):
    from fit_by_hand import sample

    return sample(*settings)


def measure(side):
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    from jaxepi._base.runtime import with_options

    unset = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"JAXEPI_CACHE": "off", "XLA_FLAGS": with_options("")}
    with tempfile.TemporaryDirectory() as folder:
        file, began = Path(folder, "draws.npz"), time.perf_counter()
        command = [sys.executable, __file__, *sys.argv[1:], "--side", side, "--out", file]
        subprocess.run(command, env=environment, check=True)
        seconds = time.perf_counter() - began
        logs = {name: np.log(each) for name, each in np.load(file).items()}
    sizes = {name: float(effective_sample_size(each)) for name, each in logs.items()}
    least, r_hat = min(sizes.values()), max(map(split_gelman_rubin, logs.values()))
    print(f"{side:8} {seconds:6.0f} s  least ESS {least:5.0f}  R-hat {r_hat:.3f}", end="  ")
    print(f"{least / seconds:.2f} a second", flush=True)
    return least / seconds, {n: (v.mean(), v.var() / sizes[n]) for n, v in logs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"chains": 2, "warmup": 500, "draws": 1000, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    parser.add_argument("--out", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.side:
        run = ours if given.side == "jaxepi" else by_hand
        np.savez(given.out, **run(given.chains, given.warmup, given.draws, given.seed))
        return
    print(f"JAX {version('jax')}, {given.chains} chains of {given.warmup} + {given.draws}")
    (fast, mine), (slow, theirs) = measure("jaxepi"), measure("by hand")
    apart = max(abs(m - theirs[n][0]) / np.sqrt(v + theirs[n][1]) for n, (m, v) in mine.items())
    print(f"Ratio {fast / slow:.1f}. The means differ by at most {apart:.1f} standard errors.")


if __name__ == "__main__":
    main()
