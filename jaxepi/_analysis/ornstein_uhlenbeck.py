"""The stationary distribution of the fluctuations about an equilibrium (Ornstein–Uhlenbeck)."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._analysis.compiling import compiled, unless_needless
from jaxepi._analysis.dynamics import FlowDynamics, or_nan
from jaxepi._analysis.equilibria import Outcome, endemic_steady_state, summary
from jaxepi._analysis.lyapunov import lyapunov
from jaxepi._analysis.request import dynamics_of
from jaxepi._analysis.scales import precision
from jaxepi._analysis.strata import names_without_stages, over_stages
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.values import Frozen
from jaxepi._engines.core.failure import Failure, cause, raise_failure
from jaxepi._engines.core.fluctuations import delta_method_sd, diffusion_matrix, safe_sqrt
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.types import Params, Time

UNSTABLE = cause(
    "There is no stationary distribution: the equilibrium is not stable, so fluctuations about it "
    "grow. See its eigenvalues with je.equilibrium."
)
WANDERS = cause(
    "There is no stationary distribution: a total that includes {compartment} is constant only on "
    "average, as when births are proportional to the population, and wanders ever further by "
    "chance. Make the inflow a constant, or declare each death as a flow to the susceptible."
)


class Stationary(Outcome):
    """The normal distribution of a large population about its endemic equilibrium.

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
        """The states: compartment by compartment, with the strata within each, and no stages."""
        return names_without_stages(self._model.layout, self._model.compartments)

    def __repr__(self) -> str:
        model = self._model
        return f"Stationary(mean({summary(model, self.mean)}), sd({summary(model, self.sd)}))"


def stationary(
    model: AbstractModel,
    params: Params | None = None,
    *,
    initial: Params | None = None,
    time: Time = 0.0,
    throw: bool = True,
) -> Stationary:
    """The stationary distribution at the endemic state: `.mean[name]`, `.sd[name]`, `.covariance`.

    It is Kurtz's diffusion limit, and describes a population that is too large for the infection to
    die out by chance. It takes the arguments of `equilibrium`, and is differentiable like it.

    Raises:
        InputError: For a `StepModel`.
        SimulationError: If there is no endemic equilibrium, or it is not stable.

    Example:
        >>> found = je.stationary(je.models.hiv_two_sex())
        >>> upper = found.mean["IF"] + 1.96 * found.sd["IF"]
    """
    dynamics = dynamics_of(model, params, initial, time, "stationary")
    if not isinstance(dynamics, FlowDynamics):
        raise InputError(
            "stationary needs a Model, declared by flows. For a StepModel, sample the long run "
            "with je.ensemble and ChainBinomial()."
        )
    dynamics.model.require_events("stationary")
    found = _stationary(dynamics)
    return raise_failure(dynamics.model, found._failure, found) if throw else found


@compiled
def _stationary(dynamics: FlowDynamics) -> Stationary:
    model, t = dynamics.model, dynamics.time
    steady, failure = endemic_steady_state(dynamics)
    x, invariants, read = steady.x, steady.invariants, steady.invariants.read
    matrix = dynamics.jacobian(dynamics.drift, x)
    diffusion = diffusion_matrix(
        model,
        lambda counts: model.pack(model.change(counts)),
        dynamics.rates(x),
        model.noise_sds(t, model.unpack(x), model.at(t)),
    )
    inner = lyapunov(invariants.pinned(matrix), diffusion * read * read[:, None])
    follow = invariants.follow(matrix, jnp.eye(x.size))

    def wandering(onto: Array) -> Array:
        each = invariants.unit**2
        variance = unless_needless(lambda: ~onto.any(), lambda: (onto @ diffusion) * onto, 0 * onto)
        return variance.sum(1) > precision(0.7) * each * (jnp.diag(diffusion) / each).max()

    lost = wandering(invariants.conserved)
    where, _ = model.layout.locate(jnp.argmax(lost))
    failure = failure.then(Failure.when(lost.any(), WANDERS, compartment=where))
    failure = failure.then(Failure.when(jnp.isnan(inner).any(), UNSTABLE))
    inner = (inner + inner.T) / 2
    covariance = unless_needless(read.all, lambda: follow @ inner @ follow.T, inner)
    endless = steady.growing | wandering(jnp.eye(x.size) - follow)

    layout, mean = model.layout, dynamics.shown(jnp.where(steady.growing, jnp.inf, x))
    shown = over_stages(layout, over_stages(layout, covariance).T)
    unbounded = over_stages(layout, endless * 1.0) > 0
    sds = jnp.where(unbounded, jnp.inf, safe_sqrt(jnp.diag(shown)))
    sd = dataclasses.replace(layout, stages=Frozen({})).unpack(sds)
    for name in model.outputs:

        def output(x: Array, name: str = name) -> Array:
            return with_finite_slopes(lambda: model.output(name, t, model.unpack(x), model.at(t)))

        mean[name] = output(jnp.where(steady.growing, jnp.inf, x))
        slope = jax.jvp(output, (x,), (endless * jnp.linspace(1.0, 2.0, x.size) ** 0.5,))[1]
        sd[name] = jnp.where(slope != 0, jnp.inf, delta_method_sd(output, x, covariance))
    covariance = jnp.where(unbounded | unbounded[:, None], jnp.nan, shown)
    moments = or_nan(failure, (mean, sd, covariance))
    return Stationary(jax.tree.map(lambda leaf: None, model), failure, *moments)
