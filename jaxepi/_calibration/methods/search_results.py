"""Judging where the searches of iterated filtering ended, and labelling what they found."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp

from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.particle_filter import why_stopped
from jaxepi._calibration.methods.chains import ChainState
from jaxepi._calibration.methods.population_monte_carlo import filter_key
from jaxepi._calibration.posterior import Posterior
from jaxepi._declaration.dimensions import dimensions
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.targets import axes_for, place
from jaxepi._execution.programs import Program


def search_notes(
    posterior: Posterior, searches: list[ChainState], best: np.ndarray, restart: np.ndarray | None
) -> dict[str, Any]:
    """What the searches found; and fresh filters at the end of the best, and of any restart."""
    means, errors = np.array([log_mean_exp(each["judged"]) for each in searches]).T
    passes = np.array([each["passes"] for each in searches])
    traces = entries(posterior, np.array([each["positions"] for each in searches]))
    (value, error), finite = log_mean_exp(best), best[np.isfinite(best)]
    return {
        "log_likelihood": _plain(value),
        "log_likelihood_se": _plain(error),
        "log_likelihood_sd": float(finite.std(ddof=1)) if len(finite) > 1 else None,
        "collapsed_share": 1 - len(finite) / len(best),
        "restart": None if restart is None else _plain(log_mean_exp(restart)),
        "searches": {
            "log_likelihood": _plain(means),
            "log_likelihood_se": _plain(errors),
            "perturbed_log_likelihood": _plain(passes[..., 0]),
            "collapses": _plain(passes[..., 1]),
            "traces": {name: _plain(each) for name, each in traces.items()},
        },
    }


def log_mean_exp(values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of unbiased likelihoods, and its standard error by the jackknife."""
    count = len(values)
    with np.errstate(all="ignore"):
        others = np.array([logsumexp(np.delete(values, i)) for i in range(count)])
        error = math.sqrt(count - 1) * others.std()
        return float(logsumexp(values) - math.log(count)), float(np.nan_to_num(error, nan=np.inf))


def _plain(values: Any) -> Any:
    """Numbers that JSON can hold, with None for those that are not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _evaluation(given: Any, key: PRNGKeyArray, branch: Array) -> tuple[Array, Evaluation]:
    model, data, likelihood = given
    found = likelihood.evaluate(model, data, filter_key(key, branch))
    return found.total, found


def plain_filter(posterior: Posterior, position: np.ndarray) -> Program:
    """The filter at a position. It knows no priors, so a fit and its profiles share it."""
    values = jax.device_get(Program(_constrained, posterior, "least")(position[None, None]))
    own = {name: each[0, 0] for name, each in values.items()}
    model = place(posterior.model, posterior.priors.targets, own)
    return Program(_evaluation, (model, posterior.data, posterior.likelihood))


def why_filter_stopped(
    posterior: Posterior, position: np.ndarray, key: PRNGKeyArray, branch: np.ndarray
) -> str:
    """The model's failure in one fresh filter, or the observation at which it collapsed."""
    evaluation = plain_filter(posterior, position)(key, branch)[1]
    return why_stopped(posterior.model, posterior.data, evaluation)


def _constrained(posterior: Posterior, positions: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda each: posterior.priors.constrain(each)[0]))(positions)


def entries(posterior: Posterior, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Each fitted number by its label, at positions that lie along two dimensions."""
    values = Program(_constrained, posterior, "least")(positions)
    found: dict[str, np.ndarray] = {}
    for name in posterior.priors.names:
        own, target = np.asarray(values[name]), posterior.priors.targets[name]
        times: Any = getattr(target.schedule, "times", None)
        strata = axes_for(posterior.model, target)
        timed = {f"{name}_time": [f"{t:.10g}" for t in times]} if hasattr(times, "shape") else {}
        strata = posterior.model.axes if strata is None else strata
        axes = timed | dimensions(strata, name, own.shape[2 + len(timed) :])
        columns = np.moveaxis(own.reshape(*own.shape[:2], -1), -1, 0)
        found |= dict(zip(stratum_labels(name, axes), columns, strict=True))
    return found
