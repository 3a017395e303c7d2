"""Sani, Kroese and Pollett: the diffusion limits of section 5, and Tables 1 to 6."""

import itertools
from typing import Any

import numpy as np

from jaxepi._analysis import equilibrium, r0, stationary
from jaxepi._declaration import Model
from jaxepi._engines.simulate import simulate
from jaxepi._engines.stochastic.gillespie import Gillespie
from jaxepi._reproduce import two_sex_printed as printed
from jaxepi._reproduce.results import Findings, Progress, Row, Table
from jaxepi._reproduce.two_sex_charts import Experiment, figures, threshold
from jaxepi._reproduce.verdicts import exact, sampled
from jaxepi.models._two_sex import hiv_mobility, hiv_patches, hiv_two_sex

TITLE = (
    'Sani, Kroese and Pollett, "Stochastic models for the spread of HIV in a mobile heterosexual '
    'population"'
)

# The paper does not say how long it ran. An epidemic takes 150 years to reach equilibrium, and
# fluctuations about 30 to build up from the equilibrium itself.
_TRANSIENT, _BURN_IN, _SAMPLED, _RUNS = 150, 30, 300, 16
_COLUMNS = ("IF mean", "IF sd", "IM mean", "IM sd")


def _printed_eigenvalues(model: Model) -> list[float]:
    """The formulas of section 4.2.2, in increasing order."""
    p = model.at(0.0)
    beta, gamma, delta, R = p.beta, p.gamma, p.delta, p.beta / (p.mu + p.gamma)
    first = (beta - gamma) ** 2 / 4 + gamma * beta / R**2
    second = (beta**2 + gamma**2 + delta**2) / 4 - gamma * (beta + delta) / 2 - beta * delta / 2
    second += beta / R * (delta + (1 - 1 / R) * (gamma - beta))
    pairs = ((-p.mu - (gamma + beta) / 2, first), (-(beta + delta - gamma) / 2, second))
    return sorted(float(b + sign * theta**0.5) / 2 for b, theta in pairs for sign in (1, -1))


def single_limit(population: str) -> Table:
    """The diffusion limit of one population, against section 5.1."""
    model = hiv_two_sex(population)
    normal, p, closed = stationary(model), model.at(0.0), population == "closed"
    rows = [exact("R0 = beta / (mu + gamma)", f"{p.beta / (p.mu + p.gamma):.6f}", r0(model), 6)]
    for name, mean in zip(("SF", "IF"), printed.MEANS[population], strict=True):
        rows.append(exact(f"{name} mean, in the vector", mean, normal.mean[name], 3))
    if closed:
        rows.append(exact("IF mean, in the text", "20916", normal.mean["IF"], 3))
        rows.append(exact("IF sd", "133.9", normal.sd["IF"], 3))
        computed = np.sort(np.asarray(equilibrium(model).eigenvalues).real)
        for i, formula in enumerate(_printed_eigenvalues(model)):
            rows.append(exact(f"Eigenvalue {i + 1}", f"{formula:.6f}", computed[i], 6))
    else:
        sd = np.sqrt(100_000 * float(printed.COVARIANCES["open"][4]))
        rows.append(exact("IF sd, from the matrix", f"{sd:.1f}", normal.sd["IF"], 3))
    sigma, names = normal.covariance / (p.N if closed else 2 * p.B / p.mu), model.compartments
    pairs = itertools.combinations_with_replacement(range(4), 2)
    for (i, j), entry in zip(pairs, printed.COVARIANCES[population], strict=True):
        rows.append(exact(f"Sigma[{names[i]}, {names[j]}]", entry, sigma[i, j], 8))
    note = (
        "The printed vector takes N to be 100,000 and not 100,100. The printed eigenvalue formulas "
        "have a stray factor of 1/2."
        if closed
        else "The printed matrix differs between the sexes, which the model's symmetry rules out."
    )
    return Table(f"Diffusion limit, {population} population", rows, note)


def patch_limit(number: int, model: Model) -> Table:
    """Table 1, 2 or 5."""
    normal, rows = stationary(model), []
    values = np.transpose([normal.mean["IF"], normal.sd["IF"], normal.mean["IM"], normal.sd["IM"]])
    for i, where in enumerate(("Patch 1", "Patches 2-10")):
        entries = zip(_COLUMNS, printed.DIFFUSION[number][i], values[i], strict=True)
        rows += [exact(f"{where}, {column}", entry, value, 2) for column, entry, value in entries]
    note = (
        "Ten people leave each patch a year, shared equally over the others."
        if number == 5
        else "beta is the transpose of the matrix in the text: patch 1 infects the rest."
    )
    return Table(f"Table {number}: diffusion limit. {model.name}", rows, note)


def _moments(paths: Any) -> np.ndarray:
    """`_COLUMNS` for each series, from paths shaped (time, series)."""
    return np.transpose(
        [f(paths[name], axis=0) for name in ("IF", "IM") for f in (np.mean, np.std)]
    )


def _pooled(alike: np.ndarray) -> np.ndarray:
    """The standard error of each of `_COLUMNS`, from its scatter over equivalent series."""
    return np.tile(np.sqrt(alike.var(0, ddof=1).reshape(2, 2).mean(0)), 2)


def _compare(where: str, theirs: Any, their_error: Any, ours: Any, our_error: Any) -> list[Row]:
    entries = zip(_COLUMNS, theirs, their_error, ours, our_error, strict=True)
    return [sampled(f"{where}{column}", a, da, b, db, 1) for column, a, da, b, db in entries]


def _patch_sample(number: int, model: Model, paths: Any, start: str) -> Table:
    theirs, ours, rows = printed.SAMPLES[number], _moments(paths), []
    for i in range(len(theirs)):
        rows += _compare(
            f"Patch {i + 1}, ", theirs[i], _pooled(theirs[1:]), ours[i], _pooled(ours[1:])
        )
    note = (
        f"One exact path, sampled for {_SAMPLED} years, {start}. The paper gives neither its span "
        "nor errors: both 95% intervals come from the scatter over the equivalent patches 2 to 10."
    )
    return Table(f"Table {number}: simulation. {model.name}", rows, note)


def _experiment(model: Model, seed: int, runs: int) -> tuple[Experiment, dict[str, np.ndarray]]:
    """Paths from the paper's initial state: the first patch's, and all as (time, series)."""
    years, names = np.arange(4 * (_TRANSIENT + _SAMPLED) + 1) / 4, model.compartments
    out, limit = simulate(model, years, Gillespie(), runs=runs, seed=seed), simulate(model, years)
    normal, at_equilibrium, step = stationary(model), years >= _TRANSIENT, model.size // len(names)
    paths = {name: np.reshape(out[name], (runs, len(years), -1)) for name in names}
    first = Experiment(
        years,
        at_equilibrium,
        {name: np.asarray(each[..., 0]) for name, each in paths.items()},
        {name: np.asarray(limit[name]).reshape(len(years), -1)[:, 0] for name in names},
        {name: float(np.ravel(normal.mean[name])[0]) for name in names},
        np.asarray(normal.covariance)[::step, ::step],
    )
    return first, {
        name: np.hstack([*np.asarray(each)[:, at_equilibrium]]) for name, each in paths.items()
    }


def single_sample(seed: int) -> tuple[Experiment, Table]:
    """The closed population's simulation, against section 5.1.1."""
    experiment, paths = _experiment(hiv_two_sex("closed"), seed, _RUNS)
    together = _moments({name: each.reshape(-1, 1) for name, each in paths.items()})[0]
    errors = _pooled(printed.SAMPLES[3][1:]), _pooled(_moments(paths)) / np.sqrt(_RUNS)
    note = (
        f"{_RUNS} exact paths, each sampled for {_SAMPLED} years after {_TRANSIENT}, with 95% "
        "intervals. The printed figures have none, and are given those of Table 3."
    )
    rows = _compare("", printed.CLOSED_SAMPLE, errors[0], together, errors[1])
    return experiment, Table("Simulation, closed population", rows, note)


def _from_equilibrium(model: Model, seed: int) -> dict[str, np.ndarray]:
    years, start = np.arange(4 * (_BURN_IN + _SAMPLED) + 1) / 4, dict(equilibrium(model).state)
    out = simulate(model, years, Gillespie(), initial=start, runs=1, seed=seed)
    return {name: np.asarray(out[name])[0, years >= _BURN_IN] for name in model.infected}


def recompute(seed: int, progress: Progress) -> Findings:
    """The paper's five models, at its sizes of 100,000 people and ten patches."""
    closed, open_, mobile = hiv_patches("closed"), hiv_patches("open"), hiv_mobility()
    progress("Diffusion limits")
    tables = [single_limit("closed"), single_limit("open")]
    tables += [patch_limit(1, closed), patch_limit(2, open_), patch_limit(5, mobile)]

    progress("Exact paths in one population")
    single, table = single_sample(seed)
    growing = _experiment(hiv_two_sex("open"), seed, 1)[0]
    progress("Table 3: an exact path in ten closed patches")
    patch, paths = _experiment(closed, seed, 1)
    tables += [table, _patch_sample(3, closed, paths, f"{_TRANSIENT} years into the epidemic")]
    for number, model in ((4, open_), (6, mobile)):
        progress(f"Table {number}: an exact path in ten open patches")
        start = f"{_BURN_IN} years after a start at the equilibrium"
        tables.append(_patch_sample(number, model, _from_equilibrium(model, seed), start))
    progress("Figures")
    return tables, [
        threshold(hiv_two_sex("closed"), single.years),
        *figures(single, growing, patch),
    ]
