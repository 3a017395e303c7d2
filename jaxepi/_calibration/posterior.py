"""The posterior density over unconstrained positions: all that a fit method needs to know."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution

from jaxepi._calibration.likelihoods.evaluate import choose_likelihood, score
from jaxepi._calibration.likelihoods.likelihood import Evaluation, Likelihood, require_read
from jaxepi._calibration.observation.data import Data, align
from jaxepi._calibration.priors import Priors
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import place
from jaxepi._engines.core.failure import describe
from jaxepi._engines.request import as_model

Position = Float[Array, " free"]

# Reverse mode copies a step model's history at every step; forward mode updates it in place.
_LONG_HISTORY = 1000
# `split(key)[i]` is `fold_in(key, i)`, which chains and draws use: so the prior's draws branch off
# at a number that none of them reaches.
_PRIOR_DRAWS = 2**31 - 1


class Posterior(eqx.Module):
    """A model, data, priors and a likelihood."""

    model: AbstractModel
    data: Data
    priors: Priors
    likelihood: Likelihood

    @staticmethod
    def of(model: Any, observed: Any, priors: Any, start: Any, likelihood: Any) -> "Posterior":
        """Check what a user gave, and join it."""
        model, data = align(as_model(model), observed, start)
        joined = Priors(model, priors, (data.grid[0], data.grid[-1]))
        some = joined.example(model)
        require_read(some, data, joined.unread, "priors")
        return Posterior(model, data, joined, choose_likelihood(likelihood, some, data))

    def model_at(self, position: Position) -> AbstractModel:
        """The model with the values of a position."""
        return place(self.model, self.priors.targets, self.priors.constrain(position)[0])

    def evaluate(self, position: Position, key: PRNGKeyArray | None = None) -> Evaluation:
        """The likelihood at a position. Only a noisy likelihood needs a key."""
        key = jax.random.key(0) if key is None else key
        return self.likelihood.evaluate(self.model_at(position), self.data, key)

    def log_density(
        self, position: Position, key: PRNGKeyArray | None = None, jacobian: ArrayLike = 1.0
    ) -> tuple[Array, Array]:
        """The log posterior of a position, never NaN, and whether the model failed there.

        With `jacobian=0` it is the density of the values, whose mode is the usual MAP estimate.
        """
        _, log_prior, log_jacobian = self.priors.constrain(position)
        evaluation = self.evaluate(position, key)
        total = log_prior + jacobian * log_jacobian + evaluation.total
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), evaluation.failed

    def potential(self, position: Position, jacobian: ArrayLike = 1.0) -> tuple[Array, ...]:
        """Minus the log posterior, its gradient, and whether the model failed.

        Where either is not finite, the potential is inf and the gradient 0.
        """
        return _potential(*flatten(self), position, jnp.asarray(jacobian, float))

    def explain(self, position: Position) -> str:
        """Why the posterior is zero at a position."""
        evaluation = compiled(Posterior.evaluate, self)(position)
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


def flatten(posterior: Posterior) -> tuple[Hashable, list[Array]]:
    """A hashable description and the arrays, to pass through `jit` at little cost a call."""
    arrays, rest = eqx.partition(posterior, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    others, other_structure = jax.tree.flatten(rest)
    # numpyro orders a distribution's arrays differently in each process, which would defeat the
    # persistent compilation cache.
    places = list(_places(arrays))
    order = np.argsort(places) if len(places) == len(leaves) else np.arange(len(leaves))
    back = tuple(np.argsort(order).tolist())
    return (structure, other_structure, tuple(others), back), [leaves[i] for i in order]


def _places(tree: Any, within: str = "") -> Iterator[str]:
    """Where each leaf lies, by names alone."""
    for path, leaf in jax.tree.leaves_with_path(tree, lambda x: isinstance(x, Distribution)):
        place = within + jax.tree_util.keystr(path)
        if not isinstance(leaf, Distribution):
            yield place
            continue
        for name in leaf.gather_pytree_data_fields():
            yield from _places(vars(leaf).get(name), f"{place}.{name}")


def _unflatten(description: Any, leaves: list[Array]) -> Posterior:
    structure, other_structure, others, back = description
    arrays = structure.unflatten([leaves[i] for i in back])
    return eqx.combine(arrays, other_structure.unflatten(others))


@partial(jax.jit, static_argnums=(0, 1))
def _call(function: Any, description: Hashable, leaves: list[Array], *args: Any) -> Any:
    return function(_unflatten(description, leaves), *args)


def compiled(function: Callable[..., Any], posterior: Posterior) -> Callable[..., Any]:
    """`function(posterior, *arrays)` as a quick call, compiled once for all like posteriors."""
    description, leaves = flatten(posterior)
    return partial(_call, function, description, [jnp.asarray(leaf) for leaf in leaves])


# Jitted on its own, so that the optimiser and the sampler share one trace of the gradient.
@partial(jax.jit, static_argnums=0)
def _potential(
    description: Hashable, leaves: list[Array], position: Position, jacobian: Array
) -> Any:
    posterior = _unflatten(description, leaves)
    model = posterior.model_at(position)
    state = jax.eval_shape(lambda: model.initial_state(model.at(0.0)))
    reverse = sum(each.size for each in state.values()) - model.size < _LONG_HISTORY

    def energy(position: Position) -> tuple[Array, tuple[Array, Array]]:
        density, failed = posterior.log_density(position, None, jacobian)
        return -density, (-density, failed)

    gradient, (value, failed) = (jax.grad if reverse else jax.jacfwd)(energy, has_aux=True)(
        position
    )
    sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(sound, value, jnp.inf), jnp.where(sound, gradient, 0.0), failed


def _prior_positions(posterior: Posterior, keys: PRNGKeyArray) -> tuple[Array, Array]:
    model, priors = posterior.model, posterior.priors
    initial = any(target.initial for target in priors.targets.values())
    state = model.initial_state(model.at(posterior.data.grid[0])) if initial else {}
    defaults = {}
    for name, target in priors.targets.items():
        value: Any = (state if target.initial else model.parameters).get(target.name)
        defaults[name] = getattr(value, "values", value)
    return jax.vmap(priors.sample)(keys), priors.start(defaults)


def prior_positions(
    posterior: Posterior, key: PRNGKeyArray, count: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the prior, and the position of the model's own values.

    An improper prior is stood in for by a unit normal about the model's value.
    """
    key = jax.random.fold_in(key, _PRIOR_DRAWS)
    found = compiled(_prior_positions, posterior)(jax.random.split(key, count))
    drawn, default = (np.array(each, float) for each in found)
    noise = generator(key).standard_normal(drawn.shape)
    drawn = np.where(np.isfinite(drawn), drawn, np.where(np.isfinite(default), default, 0) + noise)
    return drawn, np.where(np.isfinite(default), default, np.median(drawn, axis=0))


def generator(key: PRNGKeyArray, *more: int) -> np.random.Generator:
    """A NumPy generator that depends on a key, for the little that is drawn on the host."""
    padding = [2**32 - 1] * (2 - len(more))  # NumPy pads with zeros, making () the same as (0,).
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *more, *padding])
