"""The density of the data under a model. A new kind of likelihood is a new `Likelihood`."""

import abc
from collections.abc import Iterable
from functools import singledispatch
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError, hint, shown
from jaxepi._calibration.observation.data import Data, check_indices_of_series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.names import parameters_read
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.method import Deterministic, Method
from jaxepi._engines.core.timeline import check_times
from jaxepi._engines.request import recorded_shapes


class Evaluation(eqx.Module):
    """A likelihood at one set of parameters.

    Attributes:
        terms: For each series, the log-density of each observation (given the earlier ones, if
            there is process noise): 0 if missing, -inf if impossible.
        failed: Whether the model could not be run. A sampler reads this and not `failure`, so the
            search for the cause is left out of its program.
        failure: The cause.
        expected: For each series, the model's value at each observation (filtered, if there is
            process noise).
    """

    terms: tuple[Array, ...]
    failed: Array
    failure: Failure
    expected: tuple[Array, ...]

    @property
    def total(self) -> Array:
        """The log-likelihood; -inf, never NaN, if the model failed or the data are impossible."""
        total = sum(term.sum() for term in self.terms)
        return jnp.where(self.failed | jnp.isnan(total), -jnp.inf, total)


class Likelihood(eqx.Module):
    """A way to compute the log-likelihood of data under a model.

    Attributes:
        noisy: Whether the value is a random estimate, which has no gradient.
        engine: What forecasts and predictive checks run.
    """

    noisy: eqx.AbstractClassVar[bool]
    engine: eqx.AbstractVar[Method]

    @abc.abstractmethod
    def check(self, model: AbstractModel, data: Data) -> None:
        """Refuse, before any work, a model or data that cannot be scored this way."""

    @abc.abstractmethod
    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        """Score the data."""


class PathLikelihood(Likelihood):
    """Independent errors of observation about one deterministic path."""

    engine: Deterministic
    noisy: ClassVar[bool] = False

    def check(self, model: AbstractModel, data: Data) -> None:
        self.engine.check(model, data.grid)  # type: ignore[arg-type]

    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        timing = check_times(model, data.grid)
        sized = {} if data.steps is None else {"steps": data.steps}
        solution = self.engine.solve(model, data.grid, data.record, **sized)
        expected = tuple(series.expected(solution.values, model) for series in data.series)
        terms = tuple(s.log_density(model, m) for s, m in zip(data.series, expected, strict=True))
        # A failed run is NaN to the end in everything that it records.
        lost = jnp.stack([jnp.isnan(each[-1]).all() for each in solution.values.values()]).all()
        return Evaluation(terms, lost | ~timing.ok, timing.then(solution.failure), expected)


@singledispatch
def as_likelihood(method: Any) -> Likelihood:
    """The likelihood that a user's `method` stands for. Other modules register their own."""
    raise InputError(
        "A likelihood is ODE(), MeanField(), LinearNoise() or ParticleFilter(engine), not "
        f"{shown(method)}. Put a stochastic engine inside a ParticleFilter."
    )


as_likelihood.register(Likelihood, lambda method: method)
as_likelihood.register(Deterministic, PathLikelihood)


def require_read(model: AbstractModel, data: Data, names: Iterable[str], what: str) -> None:
    """Trace the model and the series, and refuse any of these parameters that nothing reads."""

    def trace() -> None:
        shapes = recorded_shapes(model, data.record)
        path = {name: jnp.ones((len(data.grid), *shape)) for name, shape in shapes.items()}
        for series in data.series:
            series.distribution(model, series.expected(path, model))

    with parameters_read() as read:
        model.check()
        jax.eval_shape(trace)
    check_indices_of_series(model, data)
    for name in names:
        if name not in read:
            raise InputError(
                f"Nothing reads {name!r}, named in {what}: no flow, output, impulse, initial "
                f"state or observation uses it. {hint(name, [*sorted(read), *model.compartments])}"
            )
