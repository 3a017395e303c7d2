"""Exact simulation beside rebop, and fixed steps on ten patches beside a Numba loop, on one core.

Every run starts at the endemic state of the open two-sex model. Times are CPU times, and leave
compilation out.
"""

import math
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numba
import numpy as np
import rebop

import jaxepi as je

START = {"SF": 2381, "IF": 9524, "SM": 2381, "IM": 9524}
BETA, MU, GAMMA, ARRIVALS = 0.5, 0.02, 0.08, 1000
EVENTS_A_YEAR = 2 * (2 * ARRIVALS + (MU + GAMMA) * START["IF"])
DT = 0.05


def on_jaxepi(model, method):
    def run(runs, years):
        out = je.simulate(model, [0, years], method, initial=START, runs=runs, seed=1, record="IF")
        return out["IF"][:, -1]

    return run


def on_rebop(runs, years):
    """All but the two infections obey mass action, which is rebop's fast form."""
    system = rebop.Gillespie()
    for own, other in ("FM", "MF"):
        system.add_reaction(ARRIVALS, [], [f"S{own}"])
        rate = f"{BETA} * S{own} * I{other} / (S{other} + I{other})"
        system.add_reaction(rate, [f"S{own}"], [f"I{own}"])
        system.add_reaction(MU, [f"S{own}"], [])
        system.add_reaction(MU, [f"I{own}"], [])
        system.add_reaction(GAMMA, [f"I{own}"], [])
    return [int(system.run(START, years, 1, rng=run)["IF"][-1]) for run in range(runs)]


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
    for span in (DT, years, years, years):
        start = time.process_time()
        result = jax.block_until_ready(work(runs, float(span)))
        seconds.append(time.process_time() - start)
    return seconds[0], 1e9 * min(seconds[1:]) / (runs * years), np.asarray(result)


def compare(title, mine, peer, name, years, units_a_year):
    print(f"\n{title}\n{'runs':>5}{'jaxepi':>9}{'compile s':>11}{name:>9}{'ratio':>8}")
    # A loop takes its runs in turn, so its time is the same for any number of them.
    _, theirs, sample = measure(peer, 40, years)
    for runs in (1024, 100, 1):
        compiling, own, result = measure(mine, runs, years)
        if runs == 1024:
            error = np.sqrt(result.var(0) * (1 / len(result) + 1 / len(sample)))
            assert (abs(result.mean(0) - sample.mean(0)) < 5 * error).all(), "The means must agree."
        times = f"{own / units_a_year:9.1f}{compiling:11.1f}{theirs / units_a_year:9.1f}"
        print(f"{runs:5}{times}{theirs / own:7.1f}x")


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    single, patches = je.models.hiv_two_sex("open"), je.models.hiv_patches("open")
    exact, leaping = on_jaxepi(single, je.Gillespie()), on_jaxepi(patches, je.TauLeap(DT))
    compare(
        "Gillespie, open two-sex model; ns an event", exact, on_rebop, "rebop", 50, EVENTS_A_YEAR
    )
    compare("TauLeap, ten patches; ns a step of one run", leaping, on_numba, "Numba", 50, 1 / DT)
    print("\nOther engines on ten patches, 1024 runs")
    for method, years, units, unit in (
        (je.Gillespie(), 0.2, 10 * EVENTS_A_YEAR, "an event"),
        (je.ChainBinomial(DT), 10, 1 / DT, "a step of one run"),
        (je.Diffusion(DT), 10, 1 / DT, "a step of one run"),
    ):
        compiling, own, _ = measure(on_jaxepi(patches, method), 1024, years)
        name = type(method).__name__
        print(f"{name:14}{math.ceil(own / units):6} ns {unit} ({compiling:.1f} s to compile)")
