"""The log-likelihood as a function that users can call, differentiate and map."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi._calibration.likelihoods.kalman import KalmanFilter
from jaxepi._calibration.likelihoods.likelihood import Likelihood, as_likelihood, require_read
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel, Model
from jaxepi._engines.core.failure import Failure, raise_failure
from jaxepi._engines.core.method import Method
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.deterministic.mean_field import MeanField
from jaxepi._engines.deterministic.ode import ODE
from jaxepi._engines.request import as_key, as_model
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Seed, Time

# A sampler's wilder proposals should fail fast.
_MAX_STEPS = 50_000

as_likelihood.register(LinearNoise, KalmanFilter)


def choose_likelihood(method: Any, model: AbstractModel, data: Data) -> Likelihood:
    """The likelihood asked for, or the model's deterministic one, checked against the data."""
    if method is None:
        method = ODE(max_steps=_MAX_STEPS) if isinstance(model, Model) else MeanField()
    likelihood = as_likelihood(method)
    likelihood.check(model, data)
    return likelihood


def log_likelihood(
    model: AbstractModel,
    observed: Observed | Sequence[Observed],
    params: Params | None = None,
    *,
    start: Time = 0,
    method: Method | Likelihood | None = None,
    initial: Params | None = None,
    seed: Seed = 0,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log-density of the observations, or -inf if they are impossible.

    It works under `jit` and `vmap`, and under `grad` and `jacfwd` unless it is a particle filter's.

    Args:
        model: A `Model` or a `StepModel`.
        observed: The series.
        params: Values that override the model's, and any others that the series read from `p`.
        start: The time, or date, of the initial state.
        method: `ODE()` or `MeanField()` (the default), `LinearNoise()` or a `ParticleFilter`.
        initial: Initial values that override the model's.
        seed: For a particle filter, an integer or a JAX key.
        throw: If False, a model that cannot be run gives -inf and no error.

    Example:
        >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
        >>> value = je.log_likelihood(je.models.sir(), seen, {"beta": 1.7})
    """
    known = as_model(model).parameters
    model, data = align(model.bind(params, initial, extra=True), observed, start)
    extras = tuple(name for name in model.parameters if name not in known)
    likelihood = choose_likelihood(method, model, data)
    total, failure = score(model, data.padded(model), likelihood, as_key(seed), extras)
    if not is_traced(total) and total == -np.inf:
        # Only outside `jit` can a faulty argument in a missing row be told from one in a seen row.
        require_read(model, data, (), "params")
    return raise_failure(model, failure, total) if throw else total


@eqx.filter_jit
def score(
    model: AbstractModel,
    data: Data,
    likelihood: Likelihood,
    key: PRNGKeyArray,
    extras: tuple[str, ...] = (),
) -> tuple[Array, Failure]:
    """The log-likelihood and any failure, differentiable in both modes."""
    if extras:
        require_read(model, data, extras, "params")
    evaluation = likelihood.evaluate(model, data, key)
    return evaluation.total, evaluation.failure
