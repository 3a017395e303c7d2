"""Equilibria and their stability."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi._analysis.compiling import compiled
from jaxepi._analysis.disease_free import disease_free, imported, initial_state
from jaxepi._analysis.dynamics import Dynamics, Vector, first_failure, or_nan
from jaxepi._analysis.invariants import Invariants
from jaxepi._analysis.request import dynamics_of
from jaxepi._analysis.scales import generic_state, precision, size
from jaxepi._analysis.steady import SteadyState, find_steady_state
from jaxepi._analysis.susceptible_origins import SusceptibleOrigins
from jaxepi._base.errors import unknown
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import Failure, cause, describe, raise_failure
from jaxepi._numerics.singularities import with_finite_slopes
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Time

NO_ENDEMIC = cause(
    "There is no endemic equilibrium: the infection cannot stay at a steady level. That is so when "
    "R0 is not above 1, when nothing renews the susceptible, and when the population itself does "
    "not settle. See je.r0, or ask for kind='disease_free'."
)
NOT_FOUND = cause(
    "No equilibrium was found: the search did not converge. Check that the inflows are balanced by "
    "losses, or give a nearer start with initial=."
)
IMPORTED = cause(
    "There is no disease-free equilibrium: {compartment}{stratum} gains {value} in a unit of time "
    "when nobody is infected. Set the importation to 0."
)


class Outcome(eqx.Module):
    """A result that may not exist. Its values are then NaN."""

    _model: AbstractModel
    _failure: Failure

    @property
    def exists(self) -> Bool[Array, ""]:
        """Whether there is one. It can be False only with `throw=False`."""
        return self._failure.ok

    @property
    def message(self) -> str:
        """Why there is none, or "" if there is one."""
        first = np.argmin(np.ravel(self.exists))
        return describe(self._model, jax.tree.map(lambda a: np.ravel(a)[first], self._failure))


class Equilibrium(Outcome):
    """A state that the deterministic model does not leave.

    Attributes:
        state: By compartment, summed over any stages. One that only accumulates, such as a count
            of the dead, is infinite.
        outputs: The model's outputs there.
        stable: Whether no small disturbance grows. None for a step model with history.
    """

    state: dict[str, Array]
    outputs: dict[str, Array]
    stable: Bool[Array, ""] | None
    _eigenvalues: Array | None
    _packed: Vector

    @property
    def eigenvalues(self) -> Array | None:
        """Those of the Jacobian, or for a step model of one step, with the slowest to fade first.

        Conserved totals and compartments that no rate reads have none. Under `jit` or `vmap`, where
        shapes are fixed, NaN stands in their place at the end. None for a step model with history.
        """
        values = self._eigenvalues
        if values is None or is_traced(values) or values.ndim > 1:
            return values
        return values[: int(np.sum(~np.isnan(values)))]

    def __repr__(self) -> str:
        if not is_traced(self) and not np.any(self.exists):
            return f"Equilibrium(none: {self.message})"
        return f"Equilibrium({summary(self._model, self.state)}, stable={self.stable})"


def summary(model: AbstractModel, values: Mapping[str, Array]) -> str:
    """The compartments' values if they are single numbers, or else their shapes."""
    return ", ".join(
        f"{name}: {v.shape}" if v.ndim or is_traced(v) else f"{name}={float(v):.8g}"
        for name in model.compartments
        for v in [values[name]]
    )


def equilibrium(
    model: AbstractModel,
    params: Params | None = None,
    kind: str = "endemic",
    *,
    initial: Params | None = None,
    time: Time = 0.0,
    throw: bool = True,
) -> Equilibrium:
    """An equilibrium, stable or not: `.state[name]`, `.outputs[name]`, `.eigenvalues`, `.stable`.

    The endemic one is that reached by seeding infection everywhere, so it is the larger if there
    are two. Totals that the model conserves keep their initial values. Impulses are left out. It
    works under `jit` and `vmap`, and derivatives come from the implicit function theorem.

    Args:
        model: A `Model`, or a `StepModel`, whose mean field is used.
        params: Parameter values that override the model's, by name.
        kind: "endemic" or "disease_free". A model with no infected has just "endemic".
        initial: Initial values that override the model's, by compartment.
        time: The time, or date, at which time-varying parameters are read.
        throw: If False, a missing equilibrium is NaN, `.exists` is False and `.message` says why.

    Raises:
        SimulationError: If there is no equilibrium of this kind.

    Example:
        >>> found = je.equilibrium(je.models.hiv_behaviour())
        >>> prevalence = found.outputs["prevalence"]
    """
    if kind not in ("endemic", "disease_free"):
        raise unknown("kind of equilibrium", kind, ["endemic", "disease_free"])
    dynamics = dynamics_of(model, params, initial, time, "An equilibrium" * (kind == "endemic"))
    found = _endemic(dynamics) if kind == "endemic" else _disease_free(dynamics)
    return raise_failure(dynamics.model, found._failure, found) if throw else found


def endemic_steady_state(dynamics: Dynamics) -> tuple[SteadyState, Failure]:
    """The endemic steady state, and why there is none if so."""
    model, (start, failure) = dynamics.model, initial_state(dynamics)
    entries, importation = np.isin(np.arange(model.size), dynamics.entries), None
    if entries.any():
        importation = SusceptibleOrigins.of(dynamics, start).importation(entries, start)
    steady = find_steady_state(dynamics, dynamics.drift, start, importation)
    x, (read, conserved, _, unit) = jax.lax.stop_gradient(steady.x), steady.invariants
    infected = (x * dynamics.mask(model.infected) * read / unit).sum()
    none = bool(model.infected) & (infected <= precision(0.6) * size(jnp.maximum(x, start) / unit))
    return steady, first_failure(
        failure,
        dynamics.check(jnp.where(steady.found & ~none, x, start)),
        Failure.when(~steady.found, NOT_FOUND),
        dynamics.check_totals(conserved, read, generic_state(x, 0), True),
        Failure.when(none, NO_ENDEMIC),
    )


@compiled
def _endemic(dynamics: Dynamics) -> Equilibrium:
    steady, failure = endemic_steady_state(dynamics)
    return assess(dynamics, steady.x, steady.growing, steady.invariants, failure)


@compiled
def _disease_free(dynamics: Dynamics) -> Equilibrium:
    x, growing, failure = disease_free(dynamics)
    invariants, arrivals = Invariants.of(dynamics, dynamics.drift, x), imported(dynamics, x)
    compartment, place = dynamics.model.layout.locate(arrivals.argmax())
    later = Failure.when(
        arrivals.max() > precision(0.9) * invariants.rate * size(x),
        IMPORTED,
        value=arrivals.max(),
        compartment=compartment,
        place=place,
    )
    return assess(dynamics, x, growing, invariants, failure.then(later))


def assess(
    dynamics: Dynamics, x: Vector, growing: Array, invariants: Invariants, failure: Failure
) -> Equilibrium:
    """A steady state with its outputs and stability."""
    model, t = dynamics.model, dynamics.time
    state = model.unpack(packed := jnp.where(growing, jnp.inf, x))
    outputs = with_finite_slopes(
        lambda: {name: model.output(name, t, state, model.at(t)) for name in model.outputs}
    )
    outputs = {name: or_nan(failure, outputs[name]) for name in model.outputs}
    state = {name: or_nan(failure, each) for name, each in dynamics.shown(packed).items()}
    names = jax.tree.map(lambda leaf: None, model)
    if dynamics.memory:
        return Equilibrium(names, failure, state, outputs, None, None, packed)

    matrix = dynamics.jacobian_from_above(dynamics.drift, x, dynamics.vacant(x))
    sound = failure.ok & jnp.isfinite(matrix).all()
    matrix, alike = jnp.where(sound, matrix, 0.0), invariants.unit / invariants.unit[:, None]
    # Conserved totals and cumulative compartments get eigenvalues far to the left, to be dropped.
    far = jax.lax.stop_gradient(2 * (jnp.abs(matrix * alike).sum(0).max() + invariants.rate))
    values = jnp.linalg.eigvals(invariants.pinned(matrix, far))
    real = sound & (values.real > -0.75 * far)
    values = 1 + dynamics.dt * values if dynamics.dt else values
    growth = (jnp.abs(values) - 1) / dynamics.dt if dynamics.dt else values.real
    growth = jax.lax.stop_gradient(jnp.where(real, growth, -jnp.inf))
    stable = sound & (growth.max() <= precision(0.8) * far)
    ordered = jnp.where(real, values, jnp.nan)[jnp.argsort(-growth)]
    return Equilibrium(names, failure, state, outputs, stable, ordered, packed)
