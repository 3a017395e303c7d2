"""What a fit with process noise keeps, so as to give each draw's path through its data again."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._calibration.likelihoods.kalman_smoother import Smoother
from jaxepi._calibration.likelihoods.particle_smoother import Lineage, Replay
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._engines.core.method import Method, require_flows
from jaxepi._engines.deterministic.linear_noise import LinearNoise
from jaxepi._engines.stochastic.stepper import Stepper
from jaxepi._numerics.types import PyTree, Times

NO_PATH = cause(
    "The particle filter found no path through the data at this draw. Fit with more particles, or "
    "pass throw=False to leave such draws as NaN."
)
ANOTHER_PATH = cause(
    "The model no longer takes the path through the data that was found when it was fitted. Use "
    "the functions and the precision that it was fitted with, or fit it again."
)

Past = tuple[State, State, Failure]
"""The recorded values, with flows as running totals; the last state; and any failure."""


class Conditioning(eqx.Module):
    """A way to draw paths given the data.

    Attributes:
        engine: The filter's.
        grid: The start and the times of the data.
    """

    engine: eqx.AbstractVar[Method]
    grid: eqx.AbstractVar[Times]

    @abc.abstractmethod
    def past(
        self,
        model: AbstractModel,
        drawn: PyTree,
        times: Float[Array, " time"],
        record: tuple[str, ...],
        key: PRNGKeyArray,
        scenario: AbstractModel | None,
        since: Array | None,
    ) -> Past:
        """One draw's path, at times from the start to the end of the data.

        A scenario takes over at `since`, or else at the start, and meets the same process noise.
        `drawn` is what was kept for this draw.
        """


class Smoothing(Conditioning):
    """After a Kalman filter. Each draw keeps its linearised observations.

    Attributes:
        scale: Of the noise: 1 for a path, and 0 for the mean of the paths.
    """

    engine: LinearNoise
    grid: Times
    data: Data
    scale: ArrayLike

    def past(
        self,
        model: AbstractModel,
        drawn: PyTree,
        times: Array,
        record: tuple[str, ...],
        key: PRNGKeyArray,
        scenario: AbstractModel | None,
        since: Array | None,
    ) -> Past:
        model = require_flows(self.engine, model)
        smoother = Smoother(self.engine, model, self.data, times, record)
        found = smoother.sample(key, self.scale, drawn)
        if scenario is not None:
            model = require_flows(self.engine, scenario)
            found = smoother.counterfactual(found, model, times[0] if since is None else since)
        return *smoother.recorded(found, model), found.failure


class Ancestry(Conditioning):
    """After a particle filter. Each draw keeps a lineage, and the packed state that it ends in."""

    engine: Stepper
    grid: Times

    def past(
        self,
        model: AbstractModel,
        drawn: tuple[Lineage, Array],
        times: Array,
        record: tuple[str, ...],
        key: PRNGKeyArray,
        scenario: AbstractModel | None,
        since: Array | None,
    ) -> Past:
        lineage, kept = drawn
        replay = Replay(self.engine, model, self.grid, lineage)
        failure = Failure.when(jnp.isnan(kept).any(), NO_PATH)
        if scenario is None or since is None:
            run = model if scenario is None else scenario
            values, end = replay.run(run, replay.begin(run, record), times, record)
        else:
            start = replay.begin(model, record)
            early, end = replay.run(model, start, jnp.minimum(times, since), record, since)
            late, end = replay.run(scenario, end, jnp.maximum(times, since), record)
            values = jax.tree.map(
                lambda a, b: jnp.where((times < since).reshape(-1, *[1] * (a.ndim - 1)), a, b),
                early,
                late,
            )
        if scenario is None:
            same = jnp.allclose(model.pack(end.shown.state), kept, rtol=1e-4, atol=1e-3)
            failure = failure.then(Failure.when(~same & end.shown.failure.ok, ANOTHER_PATH))
        values = jax.tree.map(lambda each: jnp.where(failure.ok, each, np.nan), values)
        return values, end.shown.state, failure.then(end.shown.failure)
