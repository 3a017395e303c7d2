"""Exact simulation beside rebop, and fixed steps on ten patches beside a Numba loop, on one core.

Every run starts at the endemic state of the open two-sex model. Times are CPU times, and leave
compilation out, which is shown beside them. Give `exact` or `steps` to run one half.
"""

import itertools
import os
import sys
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numba
import numpy as np
import rebop

import jaxepi as je

START = {"SF": 2381, "IF": 9524, "SM": 2381, "IM": 9524}
MU, GAMMA, ARRIVALS = 0.02, 0.08, 1000
DT = 0.05


def on_jaxepi(model, method):
    def run(runs, years):
        out = je.simulate(model, [0, years], method, initial=START, runs=runs, seed=1, record="IF")
        return out["IF"][:, -1]

    return run


def on_rebop(model):
    """The same model. All but infection and travel obey mass action, which is rebop's fast form."""
    patches = range(len(model.axes["patch"]) if model.axes else 1)
    beta = np.asarray(model.parameters["beta"])
    beta = beta if beta.ndim else beta * np.eye(len(patches))
    system = rebop.Gillespie()
    for r, (own, other) in itertools.product(patches, ("FM", "MF")):
        S, I = f"S{own}{r}", f"I{own}{r}"
        # Patches of equal weight share one product.
        force = " + ".join(
            f"{weight} * ("
            + " + ".join(
                f"I{other}{j} / (S{other}{j} + I{other}{j})"
                for j in patches
                if beta[r, j] == weight
            )
            + ")"
            for weight in np.unique(beta[r][beta[r] > 0])
        )
        system.add_reaction(ARRIVALS, [], [S])
        system.add_reaction(f"{S} * ({force})", [S], [I])
        system.add_reaction(MU, [S], [])
        system.add_reaction(MU, [I], [])
        system.add_reaction(GAMMA, [I], [])
    if "rho" in model.parameters:
        travel = np.asarray(model.parameters["U"] * model.parameters["rho"])
        for name, (r, j) in itertools.product(START, np.argwhere(travel)):
            everyone = " + ".join(f"{each}{r}" for each in START)
            rate = f"{travel[r, j]} * {name}{r} / ({everyone})"
            system.add_reaction(rate, [f"{name}{r}"], [f"{name}{j}"])
    start = {f"{name}{r}": people for name, people in START.items() for r in patches}
    names, sparse = [f"IF{r}" for r in patches], len(patches) > 1  # The faster form in each case.

    def run(runs, years):
        ends = (
            system.run(start, years, 1, rng=i, sparse=sparse, var_names=names) for i in range(runs)
        )
        return np.squeeze([[int(end[name][-1]) for name in names] for end in ends])

    return run


@numba.njit
def leap_loop(rng, runs, steps, beta, start):
    patches = len(beta)
    ends, prevalence = np.zeros((runs, patches)), np.zeros((2, patches))
    for run in range(runs):
        S, I = np.full((2, patches), start[0]), np.full((2, patches), start[1])
        for _ in range(steps):
            for sex in range(2):
                for r in range(patches):
                    prevalence[sex, r] = I[sex, r] / (S[sex, r] + I[sex, r])
            for sex in range(2):
                for r in range(patches):
                    force = 0.0
                    for j in range(patches):
                        force += beta[r, j] * prevalence[1 - sex, j]
                    s, i = DT * S[sex, r], DT * I[sex, r]
                    infected = rng.poisson(force * s)
                    S[sex, r] += rng.poisson(DT * ARRIVALS) - infected - rng.poisson(MU * s)
                    I[sex, r] += infected - rng.poisson(MU * i) - rng.poisson(GAMMA * i)
        ends[run] = I[0]
    return ends


def on_numba(runs, years):
    beta, start = je.models.hiv_patches("open").parameters["beta"], (START["SF"], START["IF"])
    return leap_loop(np.random.default_rng(1), runs, round(years / DT), np.asarray(beta), start)


def measure(work, runs, years):
    """Seconds to compile, nanoseconds for a year of one run, and the result."""
    seconds = []
    for span in (years / 1000, years, years, years):
        start = time.process_time()
        result = jax.block_until_ready(work(runs, float(span)))
        seconds.append(time.process_time() - start)
    return seconds[0], 1e9 * min(seconds[1:]) / (runs * years), np.asarray(result)


def compare(title, mine, peer, name, years, units_a_year, peer_runs=40):
    print(f"\n{title}\n{'runs':>5}{'jaxepi':>9}{'compile s':>11}{name:>9}{'ratio':>8}")
    # A loop takes its runs in turn, so its time is the same for any number of them.
    _, theirs, sample = measure(peer, peer_runs, years)
    for runs in (1024, 100, 1):
        compiling, own, result = measure(mine, runs, years)
        if runs == 1024:
            error = np.sqrt(result.var(0) * (1 / len(result) + 1 / len(sample)))
            assert (abs(result.mean(0) - sample.mean(0)) < 5 * error).all(), "The means must agree."
        times = f"{own / units_a_year:9.1f}{compiling:11.1f}{theirs / units_a_year:9.1f}"
        print(f"{runs:5}{times}{theirs / own:7.1f}x", flush=True)


def exact():
    single, patches = je.models.hiv_two_sex("open"), je.models.hiv_patches("open")
    for title, model, years, peer_runs in (
        ("open two-sex model", single, 20, 20),
        ("ten patches that infect one another", patches, 0.1, 10),
        ("ten patches with migration", je.models.hiv_mobility(), 0.1, 10),
    ):
        # Both are taken to fire events at the rate with which they start.
        begun = model.replace(initial=START)
        rates = begun.rates(0.0, begun.initial, begun.at(0.0))
        events = sum(float(each.sum()) for each in rates.values())
        engines = on_jaxepi(model, je.Gillespie()), on_rebop(model)
        compare(f"Gillespie, {title}; ns an event", *engines, "rebop", years, events, peer_runs)


def steps():
    patches = je.models.hiv_patches("open")
    leaping = on_jaxepi(patches, je.TauLeap(DT))
    compare("TauLeap, ten patches; ns a step of one run", leaping, on_numba, "Numba", 50, 1 / DT)
    print("\nOther engines on ten patches, 1024 runs")
    for method in (je.ChainBinomial(DT), je.Diffusion(DT)):
        compiling, own, _ = measure(on_jaxepi(patches, method), 1024, 10)
        name = type(method).__name__
        print(f"{name:14}{own * DT:6.0f} ns a step of one run ({compiling:.1f} s to compile)")


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    for part in (exact, steps):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
