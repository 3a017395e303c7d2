"""Practical identifiability: what the data can and cannot tell about the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import null_space

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError, SimulationError, listing
from jaxepi._calibration.likelihoods.evaluate import choose_likelihood
from jaxepi._calibration.likelihoods.likelihood import PathLikelihood, require_read
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel, By
from jaxepi._declaration.labels import bare
from jaxepi._declaration.targets import Target
from jaxepi._engines.core.failure import raise_failure
from jaxepi._engines.request import as_model
from jaxepi._numerics.types import Params, Time
from jaxepi._sensitivity.combinations import Confounded, confounded
from jaxepi._sensitivity.entries import Layout, ModelAxes, Row
from jaxepi._sensitivity.fisher import Coordinates, information
from jaxepi._sensitivity.varying import as_targets, select_values

# Below this share of the largest eigenvalue, an eigenvalue is rounding.
_ROUNDING = 1e-13
_FEWEST_DRAWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """The Fisher information at one point, and how far a fit narrowed its priors.

    A positive parameter is measured by its logarithm, so an sd of 0.1 is about 10%. One that may
    be negative is measured in sds of its prior or, without one, in its own size (at least 1).

    Attributes:
        names: The entries, in the order of the matrices.
        information: The Fisher information.
        eigenvalues: Its eigenvalues, smallest first; 0 where the data give no information.
        eigenvectors: The direction of each, in columns.
        sd: By parameter, the least sd that the data alone allow, with the others unknown; NaN for
            a hyperparameter, which is left out of the analysis.
        confounded: The groups that the data cannot separate: `.names`, `.determined`, `.text`.
        contraction: By parameter, 1 - posterior variance / prior variance. Near 0, the data have
            added nothing. Empty unless the fit has draws from the posterior and the prior.
        shift: Likewise, the posterior mean less the prior mean, in sds of the prior.
        basis: A sentence on how the information was found.
    """

    names: tuple[str, ...]
    information: np.ndarray
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    sd: dict[str, np.ndarray]
    confounded: tuple[Confounded, ...]
    contraction: dict[str, np.ndarray]
    shift: dict[str, np.ndarray]
    basis: str
    _rows: list[Row] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n".join(self.findings)

    @property
    def findings(self) -> tuple[str, ...]:
        """What was found, in plain sentences."""
        found = [group.text for group in self.confounded]
        found = found or ["The data inform every parameter, and every combination of them."]
        if loose := [row["parameter"] for row in self._rows if row["contraction"] < 0.25]:
            found.append(f"The posterior is nearly as wide as the prior for {', '.join(loose)}.")
        if far := [row["parameter"] for row in self._rows if abs(row["shift"]) > 3]:
            found.append(
                f"The posterior is over three prior sds from the prior for {', '.join(far)}."
            )
        return tuple(found)

    def rows(self) -> list[Row]:
        """A table of each entry's value, scale, sd from the data, contraction and shift."""
        return [dict(row) for row in self._rows]

    def plot(self) -> Any:
        """A matplotlib figure of each parameter's sd from the data, and of its contraction."""
        from jaxepi._plots.sensitivity import plot_identifiability

        return plot_identifiability(self.rows())


def identifiability(
    subject: Any,
    observed: Observed | Sequence[Observed] | None = None,
    params: Params | None = None,
    *,
    start: Time = None,
    likelihood: Any = None,
    tolerance: float = 0.5,
) -> Identifiability:
    """Name the combinations of parameters that the data cannot separate.

    The analysis is local: it finds flat directions at one point, and not a second, distant mode.

    Args:
        subject: A `Fit`, studied at its posterior medians; or a model, to check before fitting.
        observed: The series; needed with a model, or with a fit that was loaded from a file.
        params: With a model, the values of the unknown parameters, initial states and any extra
            quantities that the series read; by default, all the model's parameters.
        start: With a model, the time or date of the initial state; by default, 0.
        likelihood: As for `fit`; by default, the fit's own or the deterministic one.
        tolerance: A direction whose sd is above this counts as flat.

    Example:
        >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
        >>> print(je.identifiability(je.models.sir(), seen, {"beta": 1.7, "gamma": 0.5}))
    """
    tolerance = positive(tolerance, "tolerance")
    is_fit = hasattr(subject, "groups")
    if is_fit and (params is not None or start is not None):
        raise InputError("A fit has its own values and start: leave out params and start=.")
    model = subject.model if is_fit else as_model(subject)
    if is_fit and observed is None and subject._problem is not None:
        subject._require_unchanged()
        data = subject._problem.data
        likelihood = subject._problem.likelihood if likelihood is None else likelihood
    elif observed is None:
        raise InputError(
            "identifiability needs the observed series with a model, or with a fit that was "
            "loaded from a file: pass the list of Observed as the second argument."
        )
    else:
        start = subject.settings["start"] if is_fit else 0 if start is None else start
        model, data = align(model, observed, start)

    if is_fit:
        posterior, prior = _draws(subject, "posterior"), _draws(subject, "prior")
        targets = dict(subject._targets)
    else:
        model, targets, values = _unknowns(model, params)
        posterior, prior = {name: np.asarray(v)[None] for name, v in values.items()}, {}
    layout = Layout.of(posterior, 1)
    after, before = layout.join(posterior), layout.join(prior) if prior else None
    both = after if before is None else np.concatenate([after, before])
    centre, logged = np.median(after, 0), (both >= 0).all(0) & (np.median(after, 0) > 0)
    spread = np.maximum(abs(centre), 1) if before is None else before.std(0)
    units = np.where(np.isfinite(centre), np.where(logged, centre, spread), 0.0)
    coordinates = Coordinates(model, targets, layout, centre, units)  # type: ignore[arg-type]

    at_centre = coordinates(np.zeros(layout.size))  # type: ignore[arg-type]
    if not is_fit and params is not None:
        require_read(at_centre, data, [t.name for t in targets.values() if not t.initial], "params")
    used = choose_likelihood(likelihood, at_centre, data)
    noisy = used.noisy or (is_fit and not subject.settings["likelihood"].startswith("PathL"))
    used = choose_likelihood(None, at_centre, data) if used.noisy else used
    found, failure = information(coordinates, data, used)
    matrix, names = np.asarray(raise_failure(model, failure, found)), layout.names(ModelAxes(model))
    if bad := [names[i] for i in np.flatnonzero(~np.isfinite(matrix.diagonal()))]:
        raise SimulationError(
            f"The information about {listing(bad)} is not finite. Check that each series' "
            "distribution is valid at these values, and that its support does not depend on them."
        )

    hyper = _hyperparameters(subject, layout, matrix) if is_fit else np.zeros(layout.size, bool)
    eigenvalues, vectors = _spectrum(matrix, _constraints(layout, both, units * ~hyper))
    with np.errstate(divide="ignore"):
        sds = eigenvalues**-0.5
    uninformed, flat = np.isinf(sds), sds > tolerance
    sd = np.linalg.norm(vectors[:, ~uninformed] * sds[~uninformed], axis=1)
    sd[np.linalg.norm(vectors[:, uninformed], axis=1) > 1e-4] = np.inf
    sd[hyper] = np.nan
    contraction, shift = _contraction(before, after, logged)
    columns = {"value": centre, "data_sd": sd, "contraction": contraction, "shift": shift}
    rows = [
        {"parameter": name, "scale": "log" if logged[i] else "linear"}
        | {key: float(column[i]) for key, column in columns.items()}
        for i, name in enumerate(names)
        if abs(vectors[i]).max() > 1e-9
    ]
    learnt = not np.isnan(contraction).all()
    return Identifiability(
        tuple(names),
        matrix,
        eigenvalues,
        vectors,
        layout.split(sd),
        confounded(names, logged, units, vectors[:, flat].T, sds[flat]) if flat.any() else (),
        layout.split(contraction) if learnt else {},
        layout.split(shift) if learnt else {},
        _basis(is_fit, isinstance(used, PathLikelihood), noisy),
        rows,
    )


def _hyperparameters(fit: Any, layout: Layout, matrix: np.ndarray) -> np.ndarray:
    """The entries that only other priors read, and so reach the data through those alone."""
    direct = fit.model.parameters if fit._problem is None else fit._problem.priors.unread
    found = {}
    for name, own in layout.split(matrix.diagonal()).items():
        target = fit._targets[name]
        found[name] = np.full(own.shape, not (target.initial or target.name in direct or own.any()))
    return layout.join(found) > 0


def _draws(fit: Any, group: str) -> dict[str, np.ndarray]:
    arrays = fit.groups[group].data_vars if group in fit.groups else {}
    return {str(name): a.values.reshape(-1, *a.shape[2:]) for name, a in arrays.items()}


def _unknowns(
    model: AbstractModel, params: Params | None
) -> tuple[AbstractModel, dict[str, Target], dict[str, Any]]:
    given = model.calendar.convert(model.parameters if params is None else model.arranged(params))
    model = model.with_parameters({n: v for n, v in given.items() if isinstance(v, By)})
    given = {name: bare(value) for name, value in given.items()}
    values = select_values(given, None if params is None else list(params))
    return model, as_targets(model, {name: given[name] for name in values}), values


def _constraints(layout: Layout, draws: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Rows that no step may have a part in: fixed entries, and sums of shares."""
    identity, many = np.eye(layout.size), len(draws) >= _FEWEST_DRAWS
    rows = [identity[(units == 0) | (many & (draws == draws[0]).all(0))]]
    steps = layout.split(identity * units)
    for name, values in layout.split(draws).items():
        if many and values.ndim > 1 and np.allclose(values.sum(-1), 1, rtol=0, atol=1e-9):
            rows.append(steps[name].sum(-1).reshape(layout.size, -1).T)
    return np.concatenate(rows)


def _spectrum(matrix: np.ndarray, constraints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    free = null_space(constraints) if len(constraints) else np.eye(len(matrix))
    eigenvalues, vectors = np.linalg.eigh(free.T @ matrix @ free)
    rounding = _ROUNDING * np.finfo(matrix.dtype).eps / np.finfo(float).eps * eigenvalues[-1]
    return np.where(eigenvalues > rounding, eigenvalues, 0.0), free @ vectors


def _contraction(
    prior: np.ndarray | None, posterior: np.ndarray, logged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if prior is None or len(posterior) < _FEWEST_DRAWS:
        return np.full(len(logged), np.nan), np.full(len(logged), np.nan)
    before, after = (
        np.where(logged, np.log(np.maximum(each, np.finfo(float).tiny)), each)
        for each in (prior, posterior)
    )
    width = np.where(np.ptp(before, axis=0) > 0, before.std(0, ddof=1), np.nan)
    return 1 - (after.std(0, ddof=1) / width) ** 2, (after.mean(0) - before.mean(0)) / width


def _basis(is_fit: bool, on_path: bool, noisy: bool) -> str:
    where = "at the posterior medians" if is_fit else "at the values given"
    if not on_path:
        return f"Fisher information {where}, estimated from each observation's score."
    ignored = noisy * (
        " It leaves out the process noise, so it overstates what the data tell of the rates, and "
        "cannot judge the parameters of the noise itself."
    )
    return f"Expected Fisher information {where}, from the data alone, without priors.{ignored}"
