"""What `simulate` asks of an engine. A new engine is a new file with one of these."""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.names import Names
from jaxepi._engines.core.failure import Failure
from jaxepi._numerics.singularities import with_finite_slopes


class Solution(eqx.Module):
    """What an engine returns.

    Attributes:
        values: By recorded name, shaped (time, ...), or (run, time, ...) from a stochastic engine.
        failure: One for each run. `simulate` blanks the values from its time on.
        sd: Standard deviations by name, from an engine that gives a mean and covariance.
        covariance: Of the packed state, (time, state, state), from such an engine.
    """

    values: dict[str, Array]
    failure: Failure
    sd: dict[str, Array] | None = None
    covariance: Array | None = None


class Method(eqx.Module):
    """A way to run a model. Its settings are static, or leaves that may change freely."""

    @abc.abstractmethod
    def check(self, model: AbstractModel, times: np.ndarray | None) -> None:
        """Refuse, before any work, a model or span that cannot be run. Traced times are None."""


class Deterministic(Method):
    """An engine that draws no random numbers."""

    @abc.abstractmethod
    def solve(
        self,
        model: AbstractModel,
        times: Float[Array, " time"],
        record: tuple[str, ...],
    ) -> Solution:
        """One path, which can be differentiated in either mode."""


class Stochastic(Method):
    """An engine that samples paths."""

    differentiable: eqx.AbstractClassVar[bool]

    @abc.abstractmethod
    def sample(
        self,
        model: AbstractModel,
        times: Float[Array, " time"],
        record: tuple[str, ...],
        key: PRNGKeyArray,
        runs: Int[Array, " run"],
    ) -> Solution:
        """The runs with these indices. Each depends on the key and its own index alone."""


def require_flows(method: Method, model: AbstractModel) -> Model:
    """Refuse a `StepModel`."""
    if not isinstance(model, Model):
        raise InputError(
            f"{type(method).__name__} runs a Model, declared by flows. For a StepModel use "
            "MeanField() or ChainBinomial()."
        )
    return model


def require_step(method: Method, model: AbstractModel) -> StepModel:
    """Refuse a model declared by flows."""
    if not isinstance(model, StepModel):
        raise InputError(f"{type(method).__name__} runs a StepModel. For a Model use ODE().")
    return model


def zero_counts(model: AbstractModel, record: tuple[str, ...]) -> dict[str, Array]:
    """A counter for each recorded flow."""
    shapes = model.flow_shapes() if set(record) & set(model.flows) else {}
    return {name: jnp.zeros(shape) for name, shape in shapes.items() if name in record}


def observe(
    model: AbstractModel,
    record: tuple[str, ...],
    t: ArrayLike,
    state: Mapping[str, Array],
    counts: Mapping[str, Array],
    p: Names,
) -> dict[str, Array]:
    """The recorded values of one run at one time."""
    known = {**model.layout.totals(state), **counts}
    for name in record:
        if name in model.outputs:
            known[name] = with_finite_slopes(lambda n=name: model.output(n, t, state, p))
    return {name: known[name] for name in record}
