"""Whole fits beside CmdStan: the boarding school's edit-and-refit loop, and the Swiss posterior.

Both models are from Grinsztajn, Semenova, Margossian and Riou, "Bayesian workflow for disease
transmission modeling in Stan". Each side takes 500 + 1000 iterations a chain, with chains side by
side on the cores. jaxepi has its default settings, and is timed from the start of its process to
its diagnostics. Stan is timed for `make` and its chains alone, and starts inside the posterior. On
the Swiss model it also gets a dense metric and an acceptance rate of 0.9.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
N = 8_570_000
START = {"beta": 2.1, "gamma": 0.66, "a": 0.2, "eta": 0.21, "nu": 7.6, "xi": 0.74}
START |= {"i0": 0.28, "e0": 0.6, "rho": 0.032, "dispersion": 0.12}


def boarding_school(counts, rate=5):
    import numpyro.distributions as dist

    import jaxepi as je

    days = range(1, len(counts) + 1)
    seen = je.Observed(
        "I", days, counts, lambda mean, p: dist.NegativeBinomial2(mean, 1 / p.spread)
    )
    priors = {
        "beta": dist.TruncatedNormal(2, 1, low=0),
        "gamma": dist.TruncatedNormal(0.4, 0.5, low=0),
        "spread": dist.Exponential(rate),
    }
    return je.models.sir(), seen, priors


def switzerland(counts):
    import jax.numpy as jnp
    import numpyro.distributions as dist

    import jaxepi as je

    def force(t, x, p):
        return p.beta * (p.eta + (1 - p.eta) / (1 + jnp.exp(p.xi * (t - 42 - p.nu)))) * x.I / N

    def reports(mean, p):
        return dist.NegativeBinomial2(p.rho * mean, 1 / p.dispersion)

    def survey(mean, p):  # One result, for the mean of four days.
        return dist.Binomial(775, jnp.full(4, mean.mean() / N))

    model = je.Model(
        ["S", "E", "I", "R"],
        dict.fromkeys(["beta", "gamma", "a", "eta", "nu", "xi", "i0", "e0"], 0.7),
        lambda p: {"S": N - p.e0 - p.i0, "E": p.e0, "I": p.i0},
        {
            "infection": je.Infection("S", "E", force),
            "onset": je.Flow("E", "I", lambda t, x, p: p.a),
            "recovery": je.Flow("I", "R", lambda t, x, p: p.gamma),
        },
    )
    seen = [
        je.Observed("onset", np.arange(len(counts)) + 2, counts, reports, window=1),
        je.Observed("R", [94, 95, 96, 97], [np.nan, np.nan, np.nan, 83], survey),
    ]
    priors = {
        "beta": dist.TruncatedNormal(2, 1, low=0),
        "gamma": dist.TruncatedNormal(0.4, 0.5, low=0.05),  # The cut leaves out a second mode.
        "a": dist.TruncatedNormal(0.4, 0.5, low=0),
        "eta": dist.Beta(2.5, 4),
        "nu": dist.Exponential(0.2),
        "xi": dist.Uniform(0.5, 1.5),
        "i0": dist.HalfNormal(10),
        "e0": dist.HalfNormal(10),
        "rho": dist.Beta(1, 2),
        "dispersion": dist.Exponential(5),
    }
    return model, seen, priors


@contextlib.contextmanager
def timed(what):
    """Print the seconds on the clock and of the processors, and leave them in a list."""
    spent, began = [], os.times()
    yield spent
    taken = np.subtract(os.times(), began)
    spent += [taken[4], taken[:4].sum()]
    print(f"  {what:44}{spent[0]:7.1f} s {spent[1]:7.1f} CPU s", flush=True)


def refits():
    import jax

    import jaxepi as je

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    je.fit(*boarding_school(IN_BED), progress=False)
    for what, changes in {
        "new values and prior": ([count + 1 for count in IN_BED], 4),
        "a row fewer": (IN_BED[:-1],),
        "two rows more": ([*IN_BED, 2, 1],),
    }.items():
        compiled.clear()
        with timed(f"refit, with a new lambda: {what}"):
            je.fit(*boarding_school(*changes), progress=False)
        assert not any(compiled), "The refit compiled."


def child(task, given):
    import jaxepi as je

    if task == "refits":
        return refits()
    problem = boarding_school(IN_BED) if task == "school" else switzerland(swiss_cases(given))
    fit = je.fit(*problem, seed=given.seed, progress=False)
    draws = {name: each.values for name, each in fit.posterior.items()}
    np.savez(given.out, diverging=fit.groups["sample_stats"]["diverging"], **draws)
    return None if fit.diagnostics.passed else print(fit.diagnostics)


def swiss_cases(given):
    return np.genfromtxt(given.cases, delimiter=",", skip_header=1, dtype=int)[:131, -1]


def ours(python, task, folder):
    unset = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [python, __file__, *sys.argv[1:], "--child", task, "--out", folder / "draws.npz"]
    subprocess.run(command, env=environment | {"JAXEPI_CACHE": folder / "cache"}, check=True)
    return dict(np.load(folder / "draws.npz"))


def build(name, given, folder):
    shutil.copy(HERE / "stan" / f"{name}.stan", folder)
    command = ["make", "-C", given.cmdstan, "STANCFLAGS=--O1", folder / name]
    subprocess.run(command, check=True, capture_output=True)
    return folder / name


def stan(program, counts, start, chains, seed, *settings):
    data, init = program.with_name("data.json"), program.with_name("init.json")
    init.write_text(json.dumps(start))
    data.write_text(json.dumps({"days": len(counts), "counts": list(map(int, counts))}))

    def chain(number):
        out = program.with_name(f"{number}.csv")
        command = [program, f"id={number}", "random", f"seed={seed}", "data", f"file={data}"]
        command += [f"init={init}", "output", f"file={out}", "sample", "num_warmup=500", *settings]
        subprocess.run(command, check=True, capture_output=True)
        names, *rows = (a.split(",") for a in out.read_text().splitlines() if a[:1] != "#")
        return dict(zip(names, np.array(rows, float).T, strict=True))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = list(pool.map(chain, range(1, chains + 1)))
    draws = {name: np.stack([each[name] for each in found]) for name in found[0]}
    return draws | {"diverging": draws["divergent__"]}


def least_size(draws, names):
    """Print the quantiles and the diagnostics, and give the least effective sample size."""
    from jaxepi._fitting.convergence import mixing

    checks = [mixing(draws[name]) for name in names]
    size, r_hat = min(a["ess_bulk"] for a in checks), max(a["r_hat"] for a in checks)
    for name in names:
        print(
            f"    {name:12}", *(f"{q:8.3g}" for q in np.quantile(draws[name], [0.025, 0.5, 0.975]))
        )
    diverged = f"{draws['diverging'].sum():.0f} of {draws['diverging'].size} diverged"
    print(f"    least ESS {size:.0f}, largest R-hat {r_hat:.3f}, {diverged}")
    return size


def each_python(given):
    for python in given.python:
        code = "import importlib.metadata as m; print('jaxepi on JAX', m.version('jax'))"
        subprocess.run([python, "-c", code], check=True)
        with tempfile.TemporaryDirectory() as folder:
            yield python, Path(folder)


def compare_school(given, folder):
    with timed("compiling") as compiling:
        program = build("boarding_school", given, folder)
    with timed("sampling") as sampling:
        draws = stan(program, IN_BED, {"beta": 1.7, "gamma": 0.5, "spread": 0.1}, 4, given.seed)
    least_size(draws, ["beta", "gamma", "spread"])
    for python, own in each_python(given):
        for what in ("first fit, no cache", "the same script in a new process"):
            with timed(what) as spent:
                draws = ours(python, "school", own)
            shares = np.divide(spent, np.add(compiling, sampling))
            print(f"    {shares[0]:.2f} of Stan's first fit on the clock, {shares[1]:.2f} in CPU")
        least_size(draws, ["beta", "gamma", "spread"])
        ours(python, "refits", own)


def compare_swiss(given, folder):
    with timed("compiling"):
        program = build("switzerland", given, folder)
    settings = ("adapt", "delta=0.9", "algorithm=hmc", "metric=dense_e")
    with timed(f"sampling {given.stan_chains} chains") as spent:
        draws = stan(program, swiss_cases(given), START, given.stan_chains, given.seed, *settings)
    peer = least_size(draws, START) / spent[1]
    print(f"    {peer:.2f} a CPU second, without compiling")
    for python, own in each_python(given):
        with timed("the whole fit, no cache") as spent:
            draws = ours(python, "swiss", own)
        rate = least_size(draws, START) / spent[1]
        print(f"    {rate:.2f} a CPU second, with compiling: {rate / peer:.1f} times Stan's")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", help="A CSV whose last column is the 131 Swiss daily reports")
    parser.add_argument("--cmdstan", default=os.environ.get("CMDSTAN"), help="CmdStan's folder")
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="Run jaxepi in each")
    parser.add_argument("--stan-chains", type=int, default=4, help="For the Swiss model")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parser.add_argument("--out", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        child(given.child, given)
    elif not given.cmdstan:
        parser.error("Give --cmdstan, or set CMDSTAN. conda-forge's package is called cmdstan.")
    else:
        with tempfile.TemporaryDirectory() as folder:
            print("Stan")
            (compare_swiss if given.cases else compare_school)(given, Path(folder))


if __name__ == "__main__":
    main()
