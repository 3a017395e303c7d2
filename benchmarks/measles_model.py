"""Measles in a town of England and Wales, 1950 to 1963, as a plain `Model`; time is in years.

He, Ionides and King, "Plug-and-play inference for disease dynamics: measles in large and small
populations as a case study".
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxepi as je

DAY = 1 / 365.25
START = 1950 - 2 * DAY
FRACTIONS = ("S_0", "E_0", "I_0", "R_0")
SHARES = ("rho", "amplitude", "cohort")
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


def covariate(name, t, p):
    return jnp.interp(t, p.months, p[name])


def force(t, x, p):
    t -= DAY / 2  # The paper reads rates at the start of a step, and jaxepi in its middle.
    day = jnp.round(t % 1 / DAY, 6)
    in_term = sum((first <= day) & (day <= last) for first, last in TERMS)
    season = jnp.where(in_term, 1 + p.amplitude * 0.2411 / 0.7589, 1 - p.amplitude)
    beta = p.R0 * season * -jnp.expm1(-(p.gamma + p.mu) * DAY) / DAY
    return beta * (x.I + p.iota) ** p.alpha / covariate("population", t, p)


def entrants(t, x, p):
    t -= DAY / 2
    school_starts = abs(t % 1 - 251 / 365) < DAY / 2
    return covariate("births", t, p) * (1 - p.cohort + p.cohort * school_starts / DAY)


def initial(p):
    people = covariate("population", START, p) / (p.S_0 + p.E_0 + p.I_0 + p.R_0)
    return {name: jnp.round(people * p[f"{name}_0"]) for name in "SEI"}


def measles(parameters):
    """The parameters include the population and the lagged births, at the times in `months`."""
    flows = {
        "entry": je.Inflow("S", entrants),
        "infection": je.Infection("S", "E", force, noise="sigmaSE"),
        "onset": je.Flow("E", "I", "sigma"),
        "recovery": je.Flow("I", None, "gamma"),
        **{f"death_{name}": je.Flow(name, None, "mu") for name in "SEI"},
    }
    return je.Model(["S", "E", "I"], parameters, initial, flows, infected=["E", "I"])


def reports(cases, p):
    mean = p.rho * cases
    return je.RoundedNormal(mean, jnp.sqrt(mean * (1 - p.rho + p.psi**2 * mean)))


def published(folder):
    """The paper's estimates and log-likelihoods, by town."""
    return pd.read_csv(folder / "mle.csv", index_col="town")


def tables(folder, name):
    """A town's covariates and reports: from the folder, or else from pypomp's data."""
    files = [folder / f"{name.lower()}-{part}.csv" for part in ("covariates", "cases")]
    if files[0].exists():
        return map(pd.read_csv, files)
    import pypomp

    theta = pypomp.PompParameters(estimates(folder, name))
    pomp = pypomp.models.UKMeasles.pomp(name, theta, "001", clean=True)
    return pomp.covars.reset_index(), pomp.ys.reset_index()


def estimates(folder, name):
    return published(folder).loc[name].drop(["loglik", "loglik.sd", "delay"]).to_dict()


def town(folder, name):
    """A town's model at the published estimates, and its weekly reports."""
    covariates, cases = tables(folder, name)
    columns = {"months": "time", "population": "pop", "births": "birthrate"}
    known = {name: covariates[column].to_numpy() for name, column in columns.items()}
    seen = je.Observed("recovery", cases["time"], cases["cases"], reports, window=7 * DAY)
    return measles(estimates(folder, name) | known), seen


def priors(model):
    """What is estimated, and its bounds."""
    found = {}
    for name in ("R0", "sigma", "gamma", "iota", "sigmaSE", "psi", *FRACTIONS):
        found[name] = dist.LogNormal(np.log(model.parameters[name]), 0.5)
    return found | {name: dist.Uniform(0, 1) for name in SHARES}
