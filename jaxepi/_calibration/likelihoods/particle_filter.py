"""The likelihood of a stochastic model, estimated by particles."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, shown
from jaxepi._base.limits import require_memory
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood, require_read
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause, describe, raise_if
from jaxepi._engines.core.method import Solution
from jaxepi._engines.request import as_key, as_model, as_record, recorded_bytes
from jaxepi._engines.stochastic.stepper import Stepper
from jaxepi._engines.trajectory import Trajectory
from jaxepi._numerics.autodiff import no_gradient
from jaxepi._numerics.types import Params, Seed, Time

COLLAPSED = cause("The particle filter collapsed at t = {time}.")
_NO_GRADIENT = (
    "A particle filter's likelihood is a random estimate and has no gradient. Fit it with "
    "PMMH(filter), or differentiate LinearNoise() instead."
)


class Filtered(eqx.Module):
    """What `ParticleFilter.run` returns.

    Attributes:
        log_likelihood: The estimate; -inf if the filter collapsed or the model failed.
        states: The particles at the start and at every observed time (and where a flow's window
            opens), given the data until then. They are equally weighted, and stand where a
            simulation's runs do: `states["I"]`, `states.mean`, `states.plot()`. A particle's index
            does not trace one path.
        effective_size: At each of those times, the effective sample size of the importance weights.
    """

    log_likelihood: Float[Array, ""]
    states: Trajectory
    effective_size: Float[Array, " time"]
    _evaluation: Evaluation
    _data: Data

    @property
    def ok(self) -> Array:
        """Whether the filter reached the end. It can be False only with `throw=False`."""
        return self.log_likelihood > -jnp.inf

    @property
    def message(self) -> str:
        """Why the filter stopped, or "" if it did not."""
        return why_stopped(self.states.model, self._data, self._evaluation)

    @property
    def conditional_log_likelihood(self) -> dict[str, Array]:
        """By series, that of each observation given the earlier ones. They sum to the whole.

        They are in the order of the series' rows, with 0 for a missing value.
        """
        return {a.label: v for a, v in zip(self._data.series, self._evaluation.terms, strict=True)}

    def plot(self) -> Any:
        """A matplotlib figure of those terms through time, and of the effective sample size.

        An observation that the model cannot explain stands out in both.
        """
        from jaxepi._plots.likelihood import plot_terms

        terms, grid = {}, np.asarray(self._data.grid)
        reached = np.r_[grid[np.asarray(self.effective_size) == 0], np.inf][0]
        for series, own in zip(self._data.series, self._evaluation.terms, strict=True):
            times = np.asarray(series.times)
            seen = ~np.isnan(series.values).reshape(len(times), -1).all(1) & (times <= reached)
            terms[series.label] = times[seen], np.asarray(own)[seen]
        return plot_terms(
            terms, (grid, np.asarray(self.effective_size)), self.states.model.calendar
        )


class ParticleFilter(Likelihood):
    """A likelihood with process noise: the bootstrap filter, with systematic resampling.

    The estimate of the likelihood is unbiased. Use enough particles that its logarithm varies by
    an sd of about 1 from seed to seed. Pass it to `log_likelihood` or `PMMH`, or call `run`.

    Args:
        engine: `Gillespie()`, `TauLeap(dt)`, `ChainBinomial(dt)` or `Diffusion(dt)`.
        particles: How many.

    Example:
        >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
        >>> bootstrap = je.ParticleFilter(je.ChainBinomial(0.1), particles=2000)
        >>> value = je.log_likelihood(je.models.sir(), seen, method=bootstrap, seed=1)
    """

    noisy: ClassVar[bool] = True
    engine: Stepper
    particles: int = eqx.field(static=True)

    def __init__(self, engine: Stepper, particles: int = 1000) -> None:
        if not isinstance(engine, Stepper):
            raise InputError(
                "A particle filter needs a stochastic engine, such as je.Gillespie() or "
                f"je.ChainBinomial(0.1), not {shown(engine)}."
            )
        self.engine, self.particles = engine, whole(particles, "particles")

    def check(self, model: AbstractModel, data: Data) -> None:
        self.engine.check(model, data.grid)  # type: ignore[arg-type]
        state = jax.eval_shape(lambda: model.initial_state(model.at(0.0)))
        numbers = 16 + sum(each.size for each in state.values())
        numbers += sum(series.counters * series.values[0].size for series in data.series)
        what = f"A filter of {self.particles:,} particles"
        require_memory(32 * self.particles * numbers, what, "Use fewer particles.")

    def evaluate(self, model: AbstractModel, data: Data, key: PRNGKeyArray) -> Evaluation:
        return filter_pass(
            no_gradient(model, _NO_GRADIENT), data, self.engine, self.particles, key
        )[0]

    def run(
        self,
        model: AbstractModel,
        observed: Observed | Sequence[Observed],
        params: Params | None = None,
        *,
        start: Time = 0,
        initial: Params | None = None,
        seed: Seed = 0,
        record: str | Sequence[str] | None = None,
        throw: bool = True,
    ) -> Filtered:
        """Filter the data, and keep the particles.

        The arguments are those of `log_likelihood`, and `record` is that of `simulate`.

        Raises:
            SimulationError: If the model fails, or no particle could give an observation. The
                message names the series and the time.

        Example:
            >>> seen = je.Observed("I", [1, 2, 3], [3, 8, 26], lambda mean, p: dist.Poisson(mean))
            >>> filtered = je.ParticleFilter(je.Gillespie()).run(je.models.sir(), seen, seed=1)
            >>> susceptible = filtered.states.mean["S"]
        """
        known = as_model(model).parameters
        model, data = align(model.bind(params, initial, extra=True), observed, start)
        if extras := [name for name in model.parameters if name not in known]:
            require_read(model, data, extras, "params")
        self.check(model, data)
        names = as_record(record, model)
        require_memory(
            2 * self.particles * len(data.grid) * recorded_bytes(model, names),
            f"Keeping {self.particles:,} particles at {len(data.grid):,} times",
            "Record fewer names, or use fewer particles.",
        )
        result = _run(self, model, data, as_key(seed), names)
        if not throw:
            return result
        labels = jax.tree.map(lambda leaf: None, model)
        details = (data, result._evaluation)
        return raise_if(~result.ok, details, lambda known: why_stopped(labels, *known), result)


@eqx.filter_jit
def _run(
    method: ParticleFilter,
    model: AbstractModel,
    data: Data,
    key: PRNGKeyArray,
    names: tuple[str, ...],
) -> Filtered:
    guarded = no_gradient(model, _NO_GRADIENT)
    evaluation, sizes, kept, *_ = filter_pass(
        guarded, data, method.engine, method.particles, key, names
    )
    lost = sizes == 0
    collapse = Failure.when(lost.any(), COLLAPSED, time=data.grid[jnp.argmax(lost)])
    failure = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, method.particles), evaluation.failure.then(collapse)
    )
    solution = Solution({name: jnp.swapaxes(each, 0, 1) for name, each in kept.items()}, failure)
    states = Trajectory(data.grid, names, model, solution, True)
    return Filtered(evaluation.total, states, sizes, evaluation, data)


def why_stopped(model: AbstractModel, data: Data, evaluation: Evaluation) -> str:
    """The model's failure, or the observation at which the filter collapsed, or ""."""
    if message := describe(model, evaluation.failure):
        return message
    lost = []
    for series, terms, means in zip(
        data.series, evaluation.terms, evaluation.expected, strict=True
    ):
        for where in map(tuple, np.argwhere(np.isneginf(terms))):  # Longer than 1 under `vmap`.
            own = where[np.ndim(terms) - np.ndim(series.times) :]
            time, value = np.asarray(series.times)[own], np.asarray(series.values)[own]
            lost.append((time, series.label, value, np.round(np.asarray(means)[where], 3)))
    if not lost:
        return ""
    time, label, value, held = min(lost, key=lambda entry: entry[0])
    return (
        f"The particle filter collapsed: no particle could give the value {value} of series "
        f"{label!r} at t = {time:g}, where they held {held} on average. Check the initial state "
        "and the parameters, use more particles, or allow for error in the observations."
    )
