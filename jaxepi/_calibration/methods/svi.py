"""Stochastic variational inference: a normal approximation, fitted by optax."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.checks import positive, whole
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes, host_potential
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, generator
from jaxepi._numerics.types import PyTree

# The variational normal: its mean, and its Cholesky factor with the log of the diagonal.
Guide = tuple[Array, Array]


class SVI(FitMethod):
    """Approximate the posterior by a full-rank normal on the unconstrained scale.

    It is quicker than `NUTS` and tends to understate uncertainty. The diagnostics say, by the
    Pareto k of the importance ratios, whether the approximation can be trusted.

    Args:
        steps: Steps of Adam on the evidence lower bound, with a cosine decay.
        learning_rate: The first steps' size, in posterior sds.
        samples: Draws that estimate each gradient.
        draws: Draws to keep from the result.
        starts: As for `MAP`. The approximation begins at the mode with the most mass.

    Example:
        >>> method = je.SVI(steps=2000)
    """

    makes_chains: ClassVar[bool] = False
    steps: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        steps: int = 1000,
        learning_rate: float = 0.03,
        samples: int = 4,
        draws: int = 2000,
        starts: int = 8,
    ) -> None:
        self.steps, self.samples = whole(steps, "steps"), whole(samples, "samples")
        self.learning_rate = positive(learning_rate, "learning_rate")
        self.draws, self.starts = whole(draws, "draws"), whole(starts, "starts")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search, potential = find_modes(posterior, key, self.starts), host_potential(posterior)
        mode = search.modes[search.mixture.masses.argmax()]
        random, size = generator(key, 1), mode.centre.size
        adam = optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))

        @jax.jit
        def improve(
            guide: Guide, state: PyTree, noise: Array, gradients: Array, sound: Array
        ) -> PyTree:
            def loss(guide: Guide) -> Array:
                # Roeder, Wu and Duvenaud's estimator, whose noise vanishes at an exact fit.
                root = jax.lax.stop_gradient(_root(guide))
                scores = jax.scipy.linalg.solve_triangular(root.T, noise.T).T
                return jnp.mean(
                    (sound[:, None] * (gradients - scores) * _points(guide, noise)).sum(1)
                )

            updates, state = adam.update(jax.grad(loss)(guide), state)
            return optax.apply_updates(guide, updates), state

        def sample(guide: Guide, count: int) -> tuple[np.ndarray, ...]:
            noise = random.standard_normal((count, size))
            positions = mode.centre + np.asarray(_points(guide, noise)) @ mode.factor.T
            values, gradients = map(np.array, zip(*map(potential, positions), strict=True))
            return noise, positions, values, gradients

        # The guide lives where the mode is a unit normal, so one learning rate suits all models.
        guide = (jnp.zeros(size), jnp.zeros((size, size)))
        state = adam.init(guide)
        for _ in range(self.steps):
            noise, _, values, gradients = sample(guide, self.samples)
            guide, state = improve(
                guide, state, noise, gradients @ mode.factor, np.isfinite(values)
            )

        noise, positions, values, _ = sample(guide, self.draws)
        kept = np.isfinite(values)
        stats = {"lp": -values, "log_ratio": 0.5 * (noise**2).sum(1) - values}
        notes = missed_modes(posterior, search.mixture, positions[None, kept], least=0.5)
        notes["dropped_draws"] = int((~kept).sum())
        return Draws(positions[None, kept], {n: v[None, kept] for n, v in stats.items()}, notes)


def _root(guide: Guide) -> Array:
    return jnp.tril(guide[1], -1) + jnp.diag(jnp.exp(jnp.diag(guide[1])))


@jax.jit
def _points(guide: Guide, noise: Array | np.ndarray) -> Array:
    return guide[0] + noise @ _root(guide).T
