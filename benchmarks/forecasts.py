"""Whether forecast intervals cover what they claim, and how a fit's time grows with a walk's steps.

The data come from NumPy. For coverage, each trial draws every unknown from its prior, so an
interval must hold the later report as often as it says.
"""

import argparse
import logging
import time

import numpy as np
import numpyro.distributions as dist

import jaxepi as je

REGIONS, SEEN, AHEAD = 3, 8, 4
GENERATION, DELAY, SIZE = np.array([0.3, 0.5, 0.2]), np.array([0.7, 0.3]), 50.0
MODEL = je.models.renewal(
    GENERATION,
    axes={"region": REGIONS},
    parameters={"R": je.By("region", 1.0), "initial_growth": 0.0, "initial_infections": 50.0},
)
PRIORS = {
    "R": je.RandomWalk(7, lambda p: dist.LogNormal(p.typical, 0.03), dist.LogNormal(-3.5, 0.4)),
    "typical": dist.Normal(0, 0.03),
}
METHODS = {"Laplace": je.Laplace(draws=400, starts=1, proposals=2400), "NUTS": je.NUTS()}
SHORT = je.NUTS(chains=1, warmup=100, draws=100, starts=1)


def reports(mean, p):
    return dist.NegativeBinomial2(mean, SIZE)


def weekly_reports(random):
    """The reports of weeks 2 on, shaped (week, region)."""
    steps = random.lognormal(-3.5, 0.4) * random.normal(size=(1 + SEEN + AHEAD, REGIONS))
    steps[0] = random.normal(random.normal(0, 0.03), 0.03, REGIONS)
    daily = [np.full(REGIONS, 50.0)] * len(GENERATION)
    for r in np.exp(steps.cumsum(0)).repeat(7, 0):
        daily.append(r * (GENERATION[::-1] @ daily[-len(GENERATION) :]))
    weekly = np.reshape(daily[len(GENERATION) :], (-1, 7, REGIONS)).sum(1)
    mean = DELAY[0] * weekly[1:] + DELAY[1] * weekly[:-1]
    return random.negative_binomial(SIZE, SIZE / (SIZE + mean))


def coverage(trials, method):
    """Print the share of reports inside each interval, by weeks ahead."""
    days, inside = 7 * np.arange(2, 2 + SEEN + AHEAD), []
    for trial in range(trials):
        counts = weekly_reports(np.random.default_rng(trial))
        seen = je.Observed("infection", days, counts, reports, 7, delay=DELAY, cumulative=False)
        test = je.backtest(
            MODEL,
            seen,
            PRIORS,
            origins=[days[SEEN - 1]],
            horizon=7 * AHEAD,
            method=method,
            seed=trial,
            progress=False,
        )
        scores = test.forecasts[days[SEEN - 1]].score(seen)
        inside.append(scores.groupby("time")[["in_50", "in_95"]].mean().to_numpy())
    print(f"{trials} trials of {REGIONS} regions, {type(method).__name__}")
    rows = {f"{week + 1} ahead": np.array(inside)[:, week] for week in range(AHEAD)}
    for name, shares in (rows | {"all": np.mean(inside, 1)}).items():
        mean, error = shares.mean(0), shares.std(0, ddof=1) / trials**0.5
        held = [f"{each:.1%} ± {sd:.1%}" for each, sd in zip(mean, error, strict=True)]
        print(f"{name:>8}: the 50% interval holds {held[0]}, and the 95% interval {held[1]}")


def arrivals(t, x, p, draw):
    return {"X": x.X, "case": p.level}


def poisson(mean, p):
    return dist.Poisson(mean)


def walk(steps, method=None):
    """Print the cost of a fit of a walk that is seen through Poisson counts."""
    random = np.random.default_rng(0)
    counts = random.poisson(200 * np.exp(random.normal(0, 0.05, steps).cumsum()))
    model = je.StepModel(["X"], {"level": 200.0}, {}, arrivals, flows=["case"])
    seen = je.Observed("case", 1 + np.arange(steps), counts, poisson)
    priors = {"level": je.RandomWalk(1, dist.LogNormal(5, 1), dist.HalfNormal(0.1))}
    began = time.process_time()
    fit = je.fit(model, seen, priors, method=method, progress=False)
    seconds, stats, table = time.process_time() - began, fit.groups["sample_stats"], fit.summary()
    print(
        f"{steps} steps: {seconds:.0f} CPU-seconds, {float(stats['n_steps'].mean()):.0f} gradients "
        f"a draw, {int(stats['diverging'].sum())} divergences, R-hat {table['r_hat'].max():.3f}, "
        f"ESS {table['ess_bulk'].min():.0f}, scale {table['mean']['level_scale']:.4f} (true 0.05)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=80)
    parser.add_argument("--method", choices=METHODS, default="Laplace")
    parser.add_argument("--steps", type=int, nargs="*", default=[100, 1000])
    parser.add_argument("--short", action="store_true", help="one short chain for each walk")
    options = parser.parse_args()
    logging.getLogger("jaxepi").setLevel(logging.ERROR)
    if options.trials:
        coverage(options.trials, METHODS[options.method])
    for count in options.steps:
        walk(count, SHORT if options.short else None)
