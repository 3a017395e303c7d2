"""The No-U-Turn sampler: numpyro's tree, started at the mode and adapted with gradients."""

from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes, host_potential
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, compiled, generator
from jaxepi._execution.devices import on_this_device
from jaxepi._numerics.types import PyTree

_CHUNK = 50  # iterations between visits to the host, for progress and checkpoints
_DEEPEST = 15
_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # shares of the warm-up after which the metric is adapted
_MOVING = ("position", "potential", "gradient", "tuning")
_STATS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "tree_depth")
_FLAGS = ("diverging", "solver_failed")


class NUTS(FitMethod):
    """Sample the posterior with the No-U-Turn sampler; chains run side by side on the cores.

    Chains start around each mode that holds 2% of the mass or more, with a dense metric from the
    curvature there. A proposal at which the model cannot be solved is rejected and counted.

    Args:
        chains: How many chains.
        warmup: Iterations of each chain that tune it and are dropped.
        draws: Iterations of each chain that are kept.
        target_accept: The acceptance rate aimed at. Raise it if there are divergences.
        max_depth: A trajectory has fewer than 2 to this power steps.
        starts: Starts of the search for modes, as for `MAP`.

    Example:
        >>> method = je.NUTS(draws=2000, target_accept=0.95)
    """

    makes_chains: ClassVar[bool] = True
    chains: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    target_accept: float = eqx.field(static=True)
    max_depth: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        chains: int = 4,
        warmup: int = 500,
        draws: int = 1000,
        target_accept: float = 0.9,
        max_depth: int = 10,
        starts: int = 8,
    ) -> None:
        self.chains, self.draws = whole(chains, "chains"), whole(draws, "draws")
        self.warmup, self.starts = whole(warmup, "warmup", 0), whole(starts, "starts")
        self.target_accept = positive(target_accept, "target_accept")
        self.max_depth = whole(max_depth, "max_depth")
        if self.target_accept >= 1 or self.max_depth > _DEEPEST:
            raise InputError(f"target_accept must be below 1, and max_depth at most {_DEEPEST}.")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        iterate, size = compiled(_iterate, posterior), posterior.priors.size
        potential, zero = host_potential(posterior), np.zeros(size)
        jax.eval_shape(posterior.potential, zero)  # Traced once, before two threads need it.
        with ThreadPoolExecutor(1) as pool:
            # No iterations, so that the sampler compiles while the modes are sought.
            idle = dict(zip(_MOVING, (zero, np.zeros(()), zero, _restart(0.0)), strict=True))
            pool.submit(on_this_device(iterate), key, idle, np.eye(size), 0, 0, 0, 0, 0.5, 1)
            search = find_modes(posterior, key, self.starts)
        total = self.warmup + self.draws
        window_ends = [int(share * self.warmup) for share in _WINDOWS if share * self.warmup >= 10]

        def begin(chain: int) -> ChainState:
            mode = search.modes[search.mixture.assign_chains(self.chains)[chain]]
            # Wider than the mode, so that chains which agree have earned it.
            offset = 1.5 * mode.factor @ generator(key, 1, chain).standard_normal(size)
            tries = (mode.centre + offset * shrink for shrink in (*0.5 ** np.arange(20), 0))
            limit = 20 + 5 * size - mode.log_posterior
            position = next(each for each in tries if potential(each)[0] < limit)
            value, gradient = potential(position)
            return {
                "done": np.array(0),
                "position": position,
                "potential": np.array(value),
                "gradient": gradient,
                "factor": mode.factor,
                "tuning": _restart(np.log(0.5 * size**-0.25)),
                "positions": np.zeros((total, size)),
                "gradients": np.zeros((total, size)),
                "stats": np.zeros((total, len(_STATS) + len(_FLAGS))),
            }

        def advance(chain: int, state: ChainState) -> ChainState:
            done = int(state["done"])
            end = min(stop for stop in (done + _CHUNK, *window_ends, total) if stop > done)
            moving = {name: state[name] for name in _MOVING}
            plan = (chain, done, end, self.warmup, self.target_accept, self.max_depth)
            moved, rows = jax.device_get(iterate(key, moving, state["factor"], *plan))
            state = {**state, **moved, "done": np.array(end)}
            for name, values in rows.items():
                state[name] = state[name].copy()
                state[name][done:end] = values[: end - done]
            if end in window_ends:
                window = slice(max([0, *(each for each in window_ends if each < end)]), end)
                seen = (state["positions"][window], state["gradients"][window])
                state["factor"] = _adapt_metric(state["factor"], *seen)
                state["tuning"] = _restart(state["tuning"][1])
            return state

        ended = run_chains(self, posterior, key, options, self.chains, total, begin, advance)
        kept = {n: np.stack([s[n][self.warmup :] for s in ended]) for n in ("positions", "stats")}
        stats = dict(zip(_STATS + _FLAGS, np.moveaxis(kept["stats"], -1, 0), strict=True))
        stats |= {name: stats[name].astype(bool) for name in _FLAGS}
        stats |= {name: stats[name].astype(int) for name in ("n_steps", "tree_depth")}
        notes = {
            **missed_modes(posterior, search.mixture, kept["positions"]),
            "max_depth": self.max_depth,
            "solver_failures_in_warmup": int(
                sum(s["stats"][: self.warmup, -1].sum() for s in ended)
            ),
        }
        return Draws(kept["positions"], stats, notes)


def _restart(log_step: float) -> np.ndarray:
    """The state of numpyro's dual averaging, begun afresh at this step size."""
    return np.array([log_step, log_step, 0.0, 0.0, log_step + np.log(2)], float)


def _adapt_metric(factor: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The metric under which draws and gradients have the same covariance.

    It minimises the Fisher divergence from a unit normal (Seyboldt's nutpie), and is exact for a
    normal posterior from few draws. Both covariances are shrunk towards the metric so far.
    """

    def covariance(rows: np.ndarray) -> np.ndarray:
        centred = rows - rows.mean(0)
        return (centred.T @ centred + 5 * np.eye(len(factor))) / (len(rows) + 5)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T

    of_draws, of_gradients = (
        covariance(np.linalg.solve(factor, positions.T).T),
        covariance(gradients @ factor),
    )
    root = power(of_gradients, 0.5)
    return factor @ power(of_gradients, -0.5) @ power(root @ of_draws @ root, 0.25)


def _iterate(
    posterior: Posterior,
    key: PRNGKeyArray,
    state: dict[str, Array],
    factor: Array,
    chain: Array,
    first: Array,
    end: Array,
    warmup: Array,
    target: Array,
    max_depth: Array,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Iterations `first` to `end` of one chain. The momentum lives in the whitened space."""

    def times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector).sum(1)  # A library call for `@` would split the kernel.

    def leapfrog(step: Array, _: Array, at: IntegratorState) -> IntegratorState:
        position, momentum, _, gradient = at
        momentum -= step / 2 * times(factor.T, gradient)
        position += step * times(factor, momentum)
        value, gradient, failed = posterior.potential(position)
        momentum -= step / 2 * times(factor.T, gradient)
        # The tree ends here and keeps this gradient, which thus reports the failure.
        return IntegratorState(position, momentum, value, jnp.where(failed, jnp.inf, gradient))

    def kinetic(_: Array, momentum: Array) -> Array:
        return 0.5 * (momentum**2).sum()

    def one(iteration: Array, carry: PyTree) -> PyTree:
        state, rows = carry
        own = jax.random.fold_in(jax.random.fold_in(key, chain), iteration)
        momentum_key, tree_key = jax.random.split(own)
        momentum = jax.random.normal(momentum_key, state["position"].shape)
        start = IntegratorState(state["position"], momentum, state["potential"], state["gradient"])
        warming, tuning = iteration < warmup, state["tuning"]
        step = jnp.exp(jnp.where(warming, tuning[0], tuning[1]))
        unit = jnp.ones_like(momentum)
        tree = build_tree(
            leapfrog, kinetic, start, unit, step, tree_key, 1000.0, (max_depth, _DEEPEST)
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        tuned = jnp.stack(dual_averaging()[1](target - accepted, tuple(tuning)))
        state = {
            "position": tree.z_proposal,
            "potential": tree.z_proposal_pe,
            "gradient": tree.z_proposal_grad,
            "tuning": jnp.where(warming, tuned, tuning),
        }
        failed = jnp.isinf(tree.z_left_grad[0]) | jnp.isinf(tree.z_right_grad[0])
        stats = (-tree.z_proposal_pe, tree.z_proposal_energy, accepted, step, tree.num_proposals)
        row = {
            "positions": tree.z_proposal,
            "gradients": tree.z_proposal_grad,
            "stats": jnp.array([*stats, tree.depth, tree.diverging, failed], float),
        }
        write = jax.lax.dynamic_update_index_in_dim
        return state, {name: write(rows[name], row[name], iteration - first, 0) for name in rows}

    widths = {"positions": len(factor), "gradients": len(factor), "stats": len(_STATS + _FLAGS)}
    rows = {name: jnp.zeros((_CHUNK, width)) for name, width in widths.items()}
    return jax.lax.fori_loop(first, end, one, (state, rows))
