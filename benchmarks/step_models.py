"""The two discrete-time models on one core: je.simulate beside Numba loops and jax.random.

The Numba loops draw from NumPy's generator and skip every transition of chance 0. The jax.random
peer runs the model's own step function. Times are CPU times, and leave compilation out.
"""

import math
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxepi as je


@numba.njit
def share_out(rng, n, chances, counts):
    """A multinomial draw, by one binomial for each outcome that is possible."""
    rest = 1.0
    for j in range(len(chances)):
        counts[j] = rng.binomial(n, chances[j] / rest) if chances[j] > 0 and n > 0 else 0
        n, rest = n - counts[j], rest - chances[j]
    return n


@numba.njit
def risk_groups_loop(rng, runs, days, start, survival, movement, escape, inflow):
    n, totals = len(inflow), np.zeros(runs)
    alive, after, moved = np.zeros_like(start), np.zeros_like(start), np.zeros(n, np.int64)
    for run in range(runs):
        x = start.copy()
        for _ in range(days):
            for c in range(2):
                for i in range(n):
                    alive[c, i] = x[c, i] - rng.binomial(x[c, i], 1 - survival[c, i])
                    after[c, i] = 0
            for c in range(2):
                for i in range(n):
                    x[c, i] = share_out(rng, alive[c, i], movement[c, i], moved)
                    for j in range(n):
                        after[c, j] += moved[j]
            for i in range(n):
                exponent = 0.0
                for j in range(n):
                    exponent += escape[i, j] * alive[1, j]
                infected = rng.binomial(x[0, i], -math.expm1(exponent))
                x[0, i] += after[0, i] - infected + rng.poisson(inflow[i])
                x[1, i] += after[1, i] + infected
        totals[run] = x[1].sum()
    return totals


def risk_groups_numba(model):
    p, x = model.parameters, model.initial
    given = np.array([x["S"], x["I"]], np.int64), np.array([p["rho"], p["gamma"]])
    given += np.array([p["p"], p["q"]]), np.log1p(-p["r"]), p["f"]
    return lambda runs, days: risk_groups_loop(np.random.default_rng(1), runs, days, *given)


@numba.njit
def tuberculosis_loop(rng, runs, days, start, survival, movement, pulse, hazards, scalars):
    m_v, r_B, gamma_B0, escape_S, escape_L, p_S_D, theta_L, born, f_S, f_L, band = scalars
    tau, totals, movement = 5840, np.zeros(runs), movement.copy()
    after, moved = np.zeros(6, np.int64), np.zeros(6, np.int64)
    for run in range(runs):
        x, places_so_far = start.copy(), np.zeros(days + 1)
        for day in range(days):
            arriving = rng.random() < 1 / m_v
            for i in range(6):
                x[i] -= rng.binomial(x[i], 1 - survival[i])
                after[i] = rng.poisson(pulse[i]) if arriving else 0
            places = rng.poisson(r_B * (x[3] + gamma_B0 * x[5]))
            places_so_far[day + 1] = places_so_far[day] + places
            infected = -math.expm1(places * escape_S)
            movement[0, 1], movement[0, 2] = infected * (1 - p_S_D), infected * p_S_D
            movement[1, 2] = theta_L - (1 - theta_L) * math.expm1(places * escape_L)
            for i in range(6):
                x[i] = share_out(rng, x[i], movement[i], moved)
                for j in range(6):
                    after[j] += moved[j]
            well, latent = int(f_S), int(f_L)
            if day >= tau:
                birth, older = places_so_far[day - tau], places_so_far[day - tau + int(band)]
                dose = hazards[0] * (older - birth) + hazards[1] * (places_so_far[day + 1] - older)
                grown = rng.poisson(born)
                latent = rng.binomial(grown, -math.expm1(-dose))
                well = grown - latent
            after[0], after[1] = after[0] + well, after[1] + latent
            for i in range(6):
                x[i] += after[i]
        totals[run] = x[2] + x[3]
    return totals


def tuberculosis_numba(model):
    p, names = model.parameters, model.compartments
    start = np.array([model.initial[name] for name in names], np.int64)
    movement = np.array([[p.get(f"p_{a}_{b}", 0.0) for b in names] for a in names])
    survival, pulse = (np.array([p[f"{each}_{name}"] for name in names]) for each in ("rho", "phi"))
    escapes = [np.log1p(-p[f"lambda_{name}"] * p[f"delta_{name}"]) for name in "SL"]
    scalars = [p["m_v"], p["r_B"], p["gamma_B0"], *escapes, p["p_S_D"], p["theta_L"]]
    scalars += [p["sigma"] * p["phi_N"], p["f_S"], p["f_L"], p["age_bands"][0]]
    hazards = -np.log1p(-p["lambda_j"] * p["delta_j"])
    given = start, survival, movement, pulse, hazards, tuple(map(float, scalars))
    return lambda runs, days: tuberculosis_loop(np.random.default_rng(1), runs, days, *given)


class StockDraws:
    """A step's `draw`, on jax.random."""

    def __init__(self, key):
        self.key = key

    def next(self):
        self.key, key = jax.random.split(self.key)
        return key

    def binomial(self, n, probability):
        return stock_binomial(self.next(), n, probability)

    def poisson(self, mean):
        return jax.random.poisson(self.next(), mean).astype(float)

    def multinomial(self, n, probabilities):
        def one(carry, each):
            (left, rest), (key, chance) = carry, each
            taken = stock_binomial(key, left, chance / rest)
            return (left - taken, rest - chance), taken

        chances = jnp.moveaxis(probabilities, -1, 0)
        each = jax.random.split(self.next(), len(chances)), chances
        return jnp.moveaxis(jax.lax.scan(one, (n, jnp.ones_like(n)), each)[1], 0, -1)


def stock_binomial(key, n, chance):
    """jax.random.binomial, kept from the edges, where under vmap it may never end."""
    live = (n > 0) & (chance > 0) & (chance < 1)
    drawn = jax.random.binomial(key, jnp.where(live, n, 1), jnp.where(live, chance, 0.5))
    return jnp.where(live, drawn, n * chance)


def on_jax_random(model):
    def one_run(key, days):
        def step(day, state):
            draw = StockDraws(jax.random.fold_in(key, day))
            return model.advance(1.0 * day, state, model.at(day), draw)[0]

        return jax.lax.fori_loop(0, days, step, model.initial)[model.compartments[0]]

    many = jax.jit(jax.vmap(one_run, (0, None)))
    return lambda runs, days: many(jax.random.split(jax.random.key(1), runs), days)


def on_jaxepi(model, name):
    def run(runs, days):
        out = je.simulate(model, [0, days], je.ChainBinomial(), runs=runs, seed=1, record=name)
        return out[name][:, -1]

    return run


def measure(work, runs, days):
    """Seconds to compile, nanoseconds a step of one run, and the result."""
    seconds = []
    for span in (1, days, days, days):
        start = time.process_time()
        result = jax.block_until_ready(work(runs, span))
        seconds.append(time.process_time() - start)
    return seconds[0], 1e9 * min(seconds[1:]) / (runs * days), np.asarray(result)


def compare(title, model, name, in_numba, days):
    print(f"\n{title}, {days} days; ns a step of one run (seconds to compile)")
    print(f"{'runs':>5}{'jaxepi':>15}{'Numba':>15}{'ratio':>7}{'jax.random':>15}{'ratio':>7}")
    # A loop takes its runs in turn, so its time for a step is the same for any number of them.
    numba_compile, numba_step, theirs = measure(in_numba(model), 50, days)
    for runs in (1024, 100, 1):
        compiling, step, mine = measure(on_jaxepi(model, name), runs, days)
        row = f"{runs:5}{step:8.0f} ({compiling:4.1f}){numba_step:8.0f} ({numba_compile:4.1f})"
        row += f"{numba_step / step:6.1f}x"
        if runs == 1024:
            error = math.sqrt(mine.var() / len(mine) + theirs.var() / len(theirs))
            assert abs(mine.mean() - theirs.mean()) < 5 * error, "The means must agree."
            compiling, stock_step, _ = measure(on_jax_random(model), runs, 20)
            row += f"{stock_step:8.0f} ({compiling:4.1f}){stock_step / step:6.0f}x"
        print(row)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    compare("HIV risk groups", je.models.hiv_risk_groups(2), "infected", risk_groups_numba, 8000)
    compare("Tuberculosis", je.models.tb_immigration(3), "undetected", tuberculosis_numba, 8000)
