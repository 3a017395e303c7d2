"""The compiled work on one batch of runs, sharded over the devices: simulating and counting."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxepi._base.errors import InputError
from jaxepi._engines.core.failure import Failure
from jaxepi._engines.core.method import Method, Solution
from jaxepi._engines.simulate import solve
from jaxepi._engines.stochastic.stepper import Stepper, in_blocks
from jaxepi._ensembles.variation import Variant

AXIS = "run"
Cells = Float[Array, "cell run"]
_BY_RUN, _BY_COLUMN = PartitionSpec(AXIS), PartitionSpec(None, AXIS)


def _sharded(function: Callable[..., Any], mesh: Mesh, inputs: Any, outputs: Any) -> Any:
    """Each device takes its share of the runs, and the whole of the function's first argument."""
    if mesh.size == 1:
        return function

    def call(whole: Any, *shares: Any) -> Any:
        arrays, rest = eqx.partition(whole, eqx.is_array)
        return jax.shard_map(
            lambda arrays, *shares: function(eqx.combine(arrays, rest), *shares),
            mesh=mesh,
            in_specs=(PartitionSpec(), *inputs),
            out_specs=outputs,
            check_vma=False,
        )(arrays, *shares)

    return call


def sample(
    mesh: Mesh,
    variant: Variant,
    method: Method | Callable[..., Solution],
    record: tuple[str, ...],
    extinction: bool,
    times: Array,
    key: PRNGKeyArray,
    point: dict[str, Array],
    drawn: dict[str, Array],
    runs: UInt32[Array, " run"],
) -> tuple[Cells, Failure]:
    """The runs with these numbers. `drawn` has a row for each."""
    infected = variant.model.infected * extinction
    names = tuple(dict.fromkeys((*record, *infected)))

    def share(whole: Any, drawn: dict[str, Array], runs: Array) -> tuple[Cells, Failure]:
        variant, method, times, key, point = whole

        def one(pair: Any) -> Solution:
            values, run = pair
            if not isinstance(method, Method):  # Runs that are conditioned on a fit's data.
                return method(variant.at(point | values), names, key, run)
            return solve(variant.at(point | values), times, method, names, (key, run[None]), True)

        if not isinstance(method, Stepper):
            solution = lax.map(one, (drawn, runs))
        elif drawn:
            first = variant.at(point | {name: each[0] for name, each in drawn.items()})
            solution = in_blocks(one, (drawn, runs), method.block(first))
        else:
            solution = solve(variant.at(point), times, method, names, (key, runs))
        if solution.sd is not None:
            raise InputError(
                f"{type(method).__name__}() gives a mean and covariance, and no paths to pool. "
                "Use simulate, or Diffusion(dt) for paths."
            )
        parts = [solution.values[name] for name in record]
        if infected:
            ill = [solution.values[name].reshape(len(runs), len(times), -1) for name in infected]
            parts.append(jnp.concatenate(ill, 2).max(2) <= 0)
        rows = [part.reshape(len(runs), -1).T.astype(float) for part in parts]
        return jnp.concatenate(rows), solution.failure

    sharded = _sharded(share, mesh, (_BY_RUN, _BY_RUN), (_BY_COLUMN, _BY_RUN))
    return sharded((variant, method, times, key, point), drawn, runs)


def count(
    mesh: Mesh,
    values: Cells,
    less: Cells | None,
    sound: Bool[Array, " run"],
    centre: Float[Array, " cell"],
    edges: Float[Array, "cell edge"],
) -> dict[str, Array]:
    """The sums of `values - less` over the sound runs, with a leading axis for the devices.

    "bins" counts the values below the first edge, on it, between it and the next, and so on. The
    number of edges is one less than a power of two.
    """
    on_cpu = _on_cpu(mesh)

    def share(binning: Any, values: Array, less: Any, sound: Array) -> dict[str, Array]:
        centre, edges = binning

        def cell(row: Any) -> dict[str, Array]:
            x, centre, edges = row
            centred = jnp.where(sound, x - centre, 0)
            return {
                "sum": centred.sum(),
                "squares": (centred * centred).sum(),
                "minimum": jnp.where(sound, x, jnp.inf).min(),
                "maximum": jnp.where(sound, x, -jnp.inf).max(),
                "fractional": (sound & (x != jnp.floor(x))).any(),
            } | ({} if edges is None else {"bins": _bins(x, sound, edges, on_cpu)})

        rows = (values if less is None else values - less, centre, edges if edges.size else None)
        # One cell at a time, a CPU finds its edges in the nearest cache.
        found = lax.map(cell, rows) if on_cpu else jax.vmap(cell)(rows)
        return {name: each[None] for name, each in found.items()}

    sharded = _sharded(share, mesh, (_BY_COLUMN, _BY_COLUMN, _BY_RUN), _BY_RUN)
    return sharded((centre, edges), values, less, sound)


def _on_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def _bins(x: Array, sound: Array, edges: Array, on_cpu: bool) -> Array:
    def edge(index: Array) -> Array:
        return edges.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def bisect(step: Array, below: Array) -> Array:
        half = jnp.int32((len(edges) + 1) // 2) >> jnp.int32(step)
        return below + jnp.where(edge(below + half - 1) < x, half, 0)

    start = jnp.zeros(x.shape, jnp.int32)
    below = lax.fori_loop(0, len(edges).bit_length(), bisect, start, unroll=not on_cpu)
    index = 2 * below + (edge(jnp.minimum(below, len(edges) - 1)) == x)
    dtype = jnp.uint16 if on_cpu and len(x) < 2**16 else jnp.uint32
    bins = jnp.zeros(2 * len(edges) + 1, dtype).at[index]
    return bins.add(sound.astype(dtype), mode="promise_in_bounds", wrap_negative_indices=False)


compiled_sample, compiled_count = eqx.filter_jit(sample), eqx.filter_jit(count)
