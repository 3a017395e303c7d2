"""`simulate`, the entry point that runs a model with any engine."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.failure import TOO_LARGE, Failure, first_bad, raise_failure
from jaxepi._engines.core.horizon import require_drawn
from jaxepi._engines.core.method import Deterministic, Method, Solution, Stochastic
from jaxepi._engines.core.timeline import check_times
from jaxepi._engines.padding import solve_padded
from jaxepi._engines.request import as_key, as_record, prepare, recorded_bytes
from jaxepi._engines.trajectory import Trajectory
from jaxepi._numerics.autodiff import no_gradient
from jaxepi._numerics.tracing import is_eager
from jaxepi._numerics.types import Params, PyTree, Seed, Times


def simulate(
    model: AbstractModel,
    times: Times,
    method: Method | None = None,
    *,
    params: Params | None = None,
    initial: Params | Callable[..., Params] | None = None,
    runs: int | None = None,
    seed: Seed = 0,
    record: str | Sequence[str] | None = None,
    throw: bool = True,
) -> Trajectory:
    """Run a model from `times[0]`, and keep its values at `times`.

    It works under `jit` and `vmap`, and under `grad` and `jacfwd` where the method is
    differentiable. New parameter values never cause a new compilation, and a few more times or
    runs seldom do.

    Args:
        model: A `Model` or a `StepModel`.
        times: Times in order, in the model's unit, or dates. The first is the start.
        method: The engine; by default `ODE()`, or `MeanField()` for a `StepModel`.
        params: Parameter values that override the model's, by name.
        initial: Initial values that override the model's, by compartment.
        runs: How many paths a stochastic engine samples. Without it there is one, and no run axis.
        seed: An integer or a JAX key. Run `i` depends on the seed and on `i` alone.
        record: Compartments, outputs and flows to keep; by default, all but the flows.
        throw: If False, a failed run is marked in `ok` and not raised.

    Raises:
        InputError: If a name, shape or setting is wrong.
        SimulationError: If a run fails.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), params={"beta": 2.0})
        >>> many = je.simulate(je.models.sir(), range(15), je.Gillespie(), runs=100, seed=1)
    """
    model, times, method = prepare(model, times, method, params, initial)
    times, names = require_drawn(model, times), as_record(record, model)
    count = 1 if runs is None else whole(runs, "runs")
    if runs is not None and not isinstance(method, Stochastic):
        raise InputError(
            f"{type(method).__name__}() gives the same path every time, so runs= has no meaning. "
            "Choose a stochastic method, such as Gillespie() or ChainBinomial()."
        )
    if count * len(times) * model.size > 2**20:
        require_memory(
            2 * count * len(times) * recorded_bytes(model, names),
            f"Keeping {count:,} runs at {len(times):,} times",
            "Record fewer names or times, or use je.ensemble, which keeps summaries only.",
        )
    key = as_key(seed) if isinstance(method, Stochastic) else None
    if is_eager():
        times = np.asarray(times, jnp.result_type(float))
        times, solution = solve_padded(solve, model, times, method, names, key, runs and count)
    else:
        draws = None if key is None else (key, jnp.arange(count))
        solution = solve(model, times, method, names, draws, runs is None)
        times = jnp.asarray(times)
    if throw:
        solution = raise_failure(model, solution.failure, solution)
    return Trajectory(times, names, model, solution, runs is not None)


@eqx.filter_jit
def solve(
    model: AbstractModel,
    times: Array,
    method: Method,
    record: tuple[str, ...],
    draws: tuple[PRNGKeyArray, Array] | None = None,
    single: bool = False,
) -> Solution:
    """`simulate` without its checks, for a model and times that went through `prepare`.

    Args:
        model: The model.
        times: The saved times.
        method: The engine.
        record: The names to keep.
        draws: For a stochastic engine, the key and the indices of the runs.
        single: Whether to drop the run axis of a single run.
    """
    timing = check_times(model, times)
    # Faulty times could keep a loop from ending.
    times = jnp.where(timing.ok, times, 0.0)
    finish = functools.partial(_finish, model, times, timing)
    if isinstance(method, Deterministic):
        return finish(method.solve(model, times, record))

    assert isinstance(method, Stochastic) and draws is not None
    message = (
        f"A path sampled by {type(method).__name__} is made of whole numbers and has no gradient. "
        "Differentiate ODE(), MeanField(), LinearNoise() or Diffusion(dt) instead."
    )

    def guard(tree: PyTree) -> PyTree:
        return tree if method.differentiable else no_gradient(tree, message)

    guarded, span = guard((model, times))
    solution = method.sample(guarded, span, record, *draws)
    solution = guard(jax.vmap(finish)(solution))
    return jax.tree.map(lambda leaf: leaf[0], solution) if single else solution


def _finish(model: AbstractModel, times: Array, timing: Failure, solution: Solution) -> Solution:
    """One run, with NaN from its failure on."""
    failure = timing.then(solution.failure).then(_check_precision(model, times, solution))
    lost = ~failure.ok & ((times >= failure.time) | (times == times[-1]))

    def blank(values: Array) -> Array:
        return jnp.where(lost.reshape(-1, *[1] * (values.ndim - 1)), jnp.nan, values)

    values, sd, covariance = jax.tree.map(
        blank, (solution.values, solution.sd, solution.covariance)
    )
    return Solution(values, failure, sd, covariance)


def _check_precision(model: AbstractModel, times: Array, solution: Solution) -> Failure:
    """In float32, refuse counts that grew past 2^24, where one person more is lost."""
    names = [name for name in model.compartments if name in solution.values]
    if not names or times.dtype != jnp.float32:
        return Failure.none()
    counts = [solution.values[name] for name in names]
    bad, which, entry, value = first_bad(counts, [each >= 2**24 for each in counts])
    row, place = jnp.divmod(entry, counts[0][0].size)
    compartment = jnp.array([model.compartments.index(name) for name in names])[which]
    return Failure.when(
        bad, TOO_LARGE, time=times[row], value=value, compartment=compartment, place=place
    )
