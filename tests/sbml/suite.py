"""The tests of the SBML stochastic suite (Evans, Gillespie and Wilkinson), on one case's folder."""

import numpy as np
import pandas as pd

import jaxepi as je


def model_file(case):
    return case / f"{case.name}-sbml-l3v1.xml"


def statistics(case, runs, seed):
    """Z and Y at each time and species that varies, and whether all the rest are exact."""
    exact = pd.read_csv(case / f"{case.name}-results.csv")
    model = je.read_sbml(model_file(case))
    out = je.simulate(model, exact["time"].to_numpy(float), je.Gillespie(), runs=runs, seed=seed)
    names = [each.removesuffix("-mean") for each in exact if each.endswith("-mean")]
    paths = np.concatenate([out[name] for name in names], 1)
    mean, sd = (np.concatenate([exact[f"{n}-{kind}"] for n in names]) for kind in ("mean", "sd"))
    varies = sd > 0
    deviations = (paths - mean)[:, varies] / sd[varies]
    z = np.sqrt(runs) * deviations.mean(0)
    y = np.sqrt(runs / 2) * ((deviations**2).mean(0) - 1)
    return z, y, bool((paths == mean)[:, ~varies].all())
