"""The posterior density over unconstrained positions: all that a fit method needs to know."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._calibration.likelihoods.evaluate import choose_likelihood, score
from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood, require_read
from jaxepi._calibration.likelihoods.noise_parameters import refuse_noise_parameters
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.observation.windows import require_known_jumps
from jaxepi._calibration.priors import Priors
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import place
from jaxepi._engines.core.failure import describe
from jaxepi._engines.request import as_model
from jaxepi._execution.programs import Program

Position = Float[Array, " free"]

# Reverse mode copies a step model's history at every step; forward mode updates it in place.
_LONG_HISTORY = 1000
# `split(key)[i]` is `fold_in(key, i)`, which chains and draws use: so the prior's draws branch off
# at a number that none of them reaches.
_PRIOR_DRAWS = 2**31 - 1
_COUNT = 1000


class Posterior(eqx.Module):
    """A model, data, priors and a likelihood."""

    model: AbstractModel
    data: Data
    priors: Priors
    likelihood: Likelihood

    @staticmethod
    def of(
        model: Any,
        observed: Any,
        priors: Any,
        start: Any,
        likelihood: Any,
        like: "Posterior | None" = None,
    ) -> "Posterior":
        """Check what a user gave, and join it. Sized `like` another, it shares its programs."""
        model, data = align(as_model(model), observed, start)
        span = (
            float(data.grid[0]),
            float(max(data.grid[-1], (like.data if like else data).grid[-1])),
        )
        joined = Priors(model, data.with_priors(model, priors), span)
        some = joined.example(model)
        require_read(some, data, joined.unread, "priors")
        _require_known_jumps(model, data, joined)
        likelihood = choose_likelihood(likelihood, some, data)
        refuse_noise_parameters(some, data, likelihood, joined.unread)
        return Posterior(model, data.padded(some, like.data if like else None), joined, likelihood)

    def model_at(self, position: Position) -> AbstractModel:
        """The model with the values of a position."""
        return place(self.model, self.priors.targets, self.priors.constrain(position)[0])

    def log_density(
        self, position: Position, key: PRNGKeyArray | None = None, jacobian: ArrayLike = 1.0
    ) -> tuple[Array, Evaluation]:
        """The log posterior of a position, never NaN, and the likelihood there.

        With `jacobian=0` it is the density of the values, whose mode is the usual MAP estimate.
        """
        values, log_prior, log_jacobian = self.priors.constrain(position)
        model = place(self.model, self.priors.targets, values)
        key = jax.random.key(0) if key is None else key
        evaluation = self.likelihood.evaluate(model, self.data, key)
        total = log_prior + jacobian * log_jacobian + evaluation.total
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), evaluation

    def potential(
        self, position: Position, jacobian: ArrayLike = 1.0, derivatives: ArrayLike = True
    ) -> tuple[Array, Array, Evaluation]:
        """Minus the log posterior, its gradient (0 without `derivatives`), and the likelihood.

        Where either is not finite, the potential is inf and the gradient 0.
        """

        def density(position: Position) -> tuple[Array, Evaluation]:
            return self.log_density(position, None, jacobian)

        def forwards() -> Array:
            return jax.jacfwd(lambda x: -density(x)[0])(position)

        def backwards() -> Array:
            return pull(-jnp.ones(()))[0]

        if long := _history_size(self) >= _LONG_HISTORY:
            value, evaluation = density(position)
        else:
            value, pull, evaluation = jax.vjp(density, position, has_aux=True)
        zeros = jnp.zeros_like(position)
        gradient = jax.lax.cond(derivatives, forwards if long else backwards, lambda: zeros)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return jnp.where(sound, -value, jnp.inf), jnp.where(sound, gradient, 0.0), evaluation

    def explain(self, position: Position) -> str:
        """Why the posterior is zero at a position."""
        evaluation = Program(Posterior.log_density, self, "least")(position)[1]
        if not evaluation.failure.ok:
            return describe(self.model, evaluation.failure)
        found = []
        for series, terms, mean in zip(
            self.data.series, evaluation.terms, evaluation.expected, strict=True
        ):
            bad = ~np.isfinite(np.asarray(terms)).reshape(len(terms), -1).all(1)
            found += [(float(series.times[i]), i, series, mean) for i in np.flatnonzero(bad)]
        if not found:
            return "The prior, or the gradient of the posterior, is not finite there."
        time, row, series, mean = min(found, key=lambda entry: entry[0])
        return (
            f"The value {np.asarray(series.values[row])} of series {series.label!r} "
            f"at t = {time:g} "
            f"is impossible where the model gives {np.asarray(mean[row])}. Check the initial "
            "state, the start, and that the distribution allows such a value."
        )

    def numpyro_model(self) -> Callable[[], None]:
        """The same posterior as a numpyro model of no arguments."""

        def model() -> None:
            bound = place(self.model, self.priors.targets, self.priors.numpyro_values())
            key = numpyro.prng_key() if self.likelihood.noisy else jax.random.key(0)
            found = score(bound.stamped(), self.data.stamped(), self.likelihood, key)
            numpyro.factor("log_likelihood", found[0])

        return model


def _require_known_jumps(model: AbstractModel, data: Data, priors: Priors) -> None:
    """Check the averaged series again, with the fitted values unknown."""
    averaged = [each for each in data.series if each.band and each.names[0] not in model.flows]

    def check(position: Position) -> None:
        bound = place(model, priors.targets, priors.constrain(position)[0])
        for each in averaged:
            require_known_jumps(bound, each.names)

    if averaged and model.impulses:
        jax.eval_shape(check, np.zeros(priors.size))


def _history_size(posterior: Posterior) -> int:
    if not getattr(posterior.model, "history", None):
        return 0
    model = posterior.priors.example(posterior.model)
    state = jax.eval_shape(lambda: model.initial_state(model.at(0.0)))
    return sum(each.size for each in state.values()) - model.size


def draw_from_priors(posterior: Posterior, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The program of `prior_positions`."""
    keys = jax.random.split(jax.random.fold_in(key, _PRIOR_DRAWS), _COUNT)
    model, priors = posterior.model, posterior.priors
    initial = any(target.initial for target in priors.targets.values())
    state = model.initial_state(model.at(posterior.data.grid[0])) if initial else {}
    defaults = {}
    for name, target in priors.targets.items():
        value: Any = (state if target.initial else model.parameters).get(target.name)
        defaults[name] = getattr(value, "values", value)
    return jax.vmap(priors.sample)(keys), priors.start(defaults)


def prior_positions(posterior: Posterior, key: PRNGKeyArray) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the prior, and the position of the model's own values.

    An improper prior is stood in for by a unit normal about the model's value.
    """
    found = Program(draw_from_priors, posterior, "least")(key)
    drawn, default = (np.array(each, float) for each in found)
    if not (known := np.isfinite(drawn)).all():
        noise = generator(jax.random.fold_in(key, _PRIOR_DRAWS)).standard_normal(drawn.shape)
        drawn = np.where(known, drawn, np.where(np.isfinite(default), default, 0) + noise)
    return drawn, np.where(np.isfinite(default), default, np.median(drawn, axis=0))


def generator(key: PRNGKeyArray, *more: int) -> np.random.Generator:
    """A NumPy generator that depends on a key, for the little that is drawn on the host."""
    padding = [2**32 - 1] * (2 - len(more))  # NumPy pads with zeros, making () the same as (0,).
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *more, *padding])
