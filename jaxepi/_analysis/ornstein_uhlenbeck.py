"""The Ornstein–Uhlenbeck law of the fluctuations about an equilibrium."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._analysis.compiling import compiled
from jaxepi._analysis.dynamics import FlowDynamics
from jaxepi._analysis.equilibria import Outcome, endemic_rest, summary
from jaxepi._analysis.lyapunov import lyapunov
from jaxepi._analysis.request import dynamics_of
from jaxepi._analysis.steady import precision
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause, raise_failure
from jaxepi._engines.core.fluctuations import delta_method_sd, diffusion_matrix, safe_sqrt
from jaxepi._numerics.singularities import with_finite_slopes

UNSTABLE = cause(
    "There is no stationary law: the equilibrium is not stable, so fluctuations about it grow. See "
    "its eigenvalues with je.equilibrium."
)
WANDERS = cause(
    "There is no stationary law: a total that includes {compartment} is constant only on average, "
    "as when births are proportional to the population, and wanders ever further by chance. Make "
    "the inflow a constant, or declare each death as a flow to the susceptible."
)


class Stationary(Outcome):
    """The normal law that a large population keeps to at its endemic equilibrium.

    Attributes:
        mean: By compartment and output.
        sd: By compartment and output. One that only accumulates has an infinite mean and sd.
        covariance: In people squared, over the states in `names`.
    """

    mean: dict[str, Array]
    sd: dict[str, Array]
    covariance: Float[Array, "state state"]

    @property
    def names(self) -> list[str]:
        """The states: compartment by compartment, with the strata within each."""
        return self._model.state_names()

    def __repr__(self) -> str:
        model = self._model
        return f"Stationary(mean({summary(model, self.mean)}), sd({summary(model, self.sd)}))"


def stationary(
    model: AbstractModel,
    params: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    time: Any = 0.0,
    throw: bool = True,
) -> Stationary:
    """The law at the endemic equilibrium: `.mean[name]`, `.sd[name]` and `.covariance`.

    It is Kurtz's diffusion limit, and describes a population that is too large for the infection to
    die out by chance. It takes the arguments of `equilibrium`, and is differentiable like it.

    Raises:
        InputError: For a `StepModel`.
        SimulationError: If there is no endemic equilibrium, or it is not stable.

    Example:
        >>> law = je.stationary(je.models.hiv_two_sex())
        >>> band = law.mean["IF"] - 1.96 * law.sd["IF"], law.mean["IF"] + 1.96 * law.sd["IF"]
    """
    dynamics = dynamics_of(model, params, initial, time)
    if not isinstance(dynamics, FlowDynamics):
        raise InputError(
            "stationary needs a Model, declared by flows. For a StepModel, sample the long run "
            "with je.ensemble and ChainBinomial()."
        )
    found = _stationary(dynamics)
    return raise_failure(dynamics.model, found._failure, found) if throw else found


@compiled
def _stationary(dynamics: FlowDynamics) -> Stationary:
    model, t = dynamics.model, dynamics.time
    rest, failure = endemic_rest(dynamics)
    x, balance, read = rest.x, rest.balance, rest.balance.read
    matrix = dynamics.jacobian(dynamics.drift, x)
    kicks = diffusion_matrix(
        model, lambda counts: model.pack(model.change(counts)), dynamics.rates(x)
    )
    follow = balance.follow(matrix)

    def wandering(onto: Array) -> Array:
        each = balance.unit**2
        return ((onto @ kicks) * onto).sum(1) > precision(0.7) * each * (
            jnp.diag(kicks) / each
        ).max()

    lost = wandering(balance.conserved)
    where = jnp.argmax(lost) // (x.size // len(model.compartments))
    inner = lyapunov(balance.pinned(matrix), kicks * read * read[:, None])
    failure = failure.then(Failure.when(lost.any(), WANDERS, compartment=where))
    failure = failure.then(Failure.when(jnp.isnan(inner).any(), UNSTABLE))
    covariance = follow @ ((inner + inner.T) / 2) @ follow.T
    endless = rest.growing | wandering(jnp.eye(x.size) - follow)

    mean = model.unpack(jnp.where(rest.growing, jnp.inf, x))
    sd = model.unpack(jnp.where(endless, jnp.inf, safe_sqrt(jnp.diag(covariance))))
    for name in model.outputs:

        def output(x: Array, name: str = name) -> Array:
            return with_finite_slopes(lambda: model.output(name, t, model.unpack(x), model.at(t)))

        mean[name] = output(jnp.where(rest.growing, jnp.inf, x))
        unbounded = (
            jax.jvp(output, (x,), (endless * jnp.linspace(1.0, 2.0, x.size) ** 0.5,))[1] != 0
        )
        sd[name] = jnp.where(unbounded, jnp.inf, delta_method_sd(output, x, covariance))
    covariance = jnp.where(endless | endless[:, None], jnp.nan, covariance)
    blank = jnp.where(failure.ok, 1, jnp.nan)
    law = jax.tree.map(lambda leaf: blank * leaf, (mean, sd, covariance))
    return Stationary(jax.tree.map(lambda leaf: None, model), failure, *law)
