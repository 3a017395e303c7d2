"""A weekly SIRS model of influenza admissions in several states, for flusight.py.

Infections grow by R^(7/3) a week, for a generation time of three days. R falls as susceptibles are
used up, peaks in midwinter, dips in the school holidays, and drifts in a random walk that all the
states share. They share the severity too, which says how many infections an admission stands for,
and so when the epidemic will turn. Each state also has weekly shocks of its own.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jaxepi as je

GENERATIONS = 7 / 3  # in a week
KNOWN = ["winter", "school_holiday", "gatherings"]  # They follow from the calendar.


def about(median, log_sd):
    return dist.LogNormal(np.log(median), log_sd)


PRIORS = {
    "R": je.RandomWalk(1, about(1.09, 0.06), about(0.026, 0.3)),
    "shocks": je.RandomWalk(1, 1.0, about(0.12, 0.3), damping=0.2),
    "relative_R": about(1, 0.02),
    "severity": about(0.0015, 0.6),
    "relative_severity": about(1, 0.2),
    "initial_admissions": about(1.5e-6, 1),
    "seasonality": dist.Normal(0.09, 0.03),
    "closure": dist.Normal(0.1, 0.05),
    "mixing": dist.Normal(0.28, 0.1),
    "overdispersion": about(0.06, 0.4),
}
DESCRIPTIONS = {
    "R": "The reproduction number before any infections this season, averaged over the year",
    "shocks": "The product of a state's own shocks to transmission so far",
    "severity": "Admissions for each infection",
    "initial_admissions": "Admissions a head in the week before the start",
    "imported": "Admissions a head each week from infections caught elsewhere",
    "waning": "The weekly loss of protection; it stands also for later strains",
    "seasonality": "The rise in log R at midwinter",
    "closure": "The fall in log R while schools are closed",
    "mixing": "The rise in log severity while generations gather, at Thanksgiving and Christmas",
}


def step(t, x, p, draw):
    severity = p.severity * p.relative_severity
    forcing = jnp.exp(p.seasonality * p.winter - p.closure * p.school_holiday)
    effective = p.R * p.relative_R * forcing * x.S / p.N
    expected = x.I * effective**GENERATIONS * p.shocks / x.earlier + p.imported * p.N / severity
    infected = draw.binomial(x.S, -jnp.expm1(-expected / x.S))
    waned = draw.binomial(p.N - x.S, p.waning)
    return {
        "S": x.S - infected + waned,
        "I": infected,
        "earlier": p.shocks,
        "admission": infected * severity * jnp.exp(p.mixing * p.gatherings),
    }


def initial(p):
    # It saturates, so that no draw from the priors infects more than everyone.
    share = -jnp.expm1(-p.initial_admissions / (p.severity * p.relative_severity))
    return {"S": p.N * (1 - share), "I": p.N * share}


def calendar(start, end):
    """The covariates of each week, which depend on its dates alone."""
    days, weeks = pd.date_range(start, end)[1:], pd.date_range(start, end, freq="7D")[:-1]

    def felt(holiday, lag):
        """The share of a week's admissions that holidays affect, some days later on average."""
        daily = np.convolve(holiday, stats.gamma(4, scale=lag / 4).pdf(np.arange(35)))
        return daily[: len(days)].reshape(-1, 7).mean(1)

    new_year = pd.Timestamp(start.year + 1, 1, 1)
    thanksgiving = pd.date_range(start, new_year, freq="WOM-4THU")[-2]
    after, since = (days - new_year).days, (days - thanksgiving).days
    columns = {
        "winter": np.cos(2 * np.pi * after.to_numpy()[6::7] / 365.25),
        "school_holiday": felt(after.isin(range(-9, 3)), 14),
        "gatherings": felt(after.isin(range(-10, 1)) | since.isin(range(-1, 4)), 4),
    }
    return {name: je.Piecewise(weeks, values) for name, values in columns.items()}


def influenza(people, start, end):
    """The model of one season, given each state's population."""
    each = je.By("state", np.ones(len(people)))
    parameters = {"N": people.astype(float), "R": 1.09, "shocks": each, "relative_R": each}
    parameters |= {"severity": 0.0015, "relative_severity": each, "imported": 5e-8, "waning": 0.07}
    parameters |= {"initial_admissions": je.By("state", np.full(len(people), 1.5e-6))}
    parameters |= {"seasonality": 0.09, "closure": 0.1, "mixing": 0.28}
    return je.StepModel(
        ["S", "I"],
        parameters | calendar(start, end),
        initial,
        step,
        history={"earlier": np.ones(len(people))},
        flows=["admission"],
        axes={"state": list(people.index)},
        time_unit="week",
        origin=start,
        name="influenza",
        descriptions=DESCRIPTIONS,
    )


def reported(mean, p):
    return dist.NegativeBinomial2(mean, p.overdispersion**-2)


def admissions(counts, completeness=None):
    """The series, from a table with a row for each week and a column for each state."""
    return je.Observed(
        "admission", counts.index, counts, reported, completeness=completeness, cumulative=False
    )
