"""The No-U-Turn sampler's chains: started at the modes, with a metric adapted from gradients."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError
from jaxepi._calibration.gradient import CHUNK, FLAGS, MOST_CURVED, STATS, Gradient, no_curvature
from jaxepi._calibration.methods import metric
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior, generator
from jaxepi._numerics.hamiltonian import DEEPEST

_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # shares of the warm-up after which the metric is adapted


class NUTS(FitMethod):
    """Sample the posterior with the No-U-Turn sampler; chains run side by side on the cores.

    Chains start around each mode that holds 2% of the mass or more, with a dense metric from the
    curvature there. Where the posterior narrows, a step is taken in halves. A proposal at which
    the model cannot be solved is rejected and counted.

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
        if self.target_accept >= 1 or self.max_depth > DEEPEST:
            raise InputError(f"target_accept must be below 1, and max_depth at most {DEEPEST}.")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search = options.search or find_modes(posterior, key, self.starts)
        program, size = Gradient(posterior), posterior.priors.size
        total = self.warmup + self.draws
        window_ends = [int(share * self.warmup) for share in _WINDOWS if share * self.warmup >= 10]

        def begin(chain: int) -> ChainState:
            mode = search.modes[search.mixture.assign_chains(self.chains)[chain]]
            # Wider than the mode, so that chains which agree have earned it.
            offset = 1.5 * mode.factor @ generator(key, 1, chain).standard_normal(size)
            for shrink in (*0.5 ** np.arange(20), 0):
                position = mode.centre + offset * shrink
                (value,), (gradient,) = program.potential(position[None])
                if value < 20 + 5 * size - mode.log_posterior:
                    break
            return {
                "done": np.array(0),
                "position": position,
                "potential": np.array(value),
                "gradient": gradient,
                "factor": mode.factor,
                "tuning": _restart(np.log(0.5 * size**-0.25)),
                "positions": np.zeros((total, size)),
                "gradients": np.zeros((total, size)),
                "stats": np.zeros((total, len(STATS) + len(FLAGS))),
            }

        def advance(chain: int, state: ChainState) -> ChainState:
            done = int(state["done"])
            end = min(stop for stop in (done + CHUNK, *window_ends, total) if stop > done)
            moved, rows = program.sample(
                state,
                generator(key, 3, chain, done),
                iterations=end - done,
                warmup=self.warmup - done,
                target_accept=self.target_accept,
                max_depth=self.max_depth,
            )
            state = state | moved | {"done": np.array(end)}
            for name, values in rows.items():
                state[name] = state[name].copy()
                state[name][done:end] = values
            if end in window_ends:
                last = max([0, *(each for each in window_ends if each < end)])
                state |= _adapted(state, slice(last, end), slice(window_ends[0], end))
            return state

        ended = run_chains(self, posterior, key, options, self.chains, total, begin, advance)
        kept = {n: np.stack([s[n][self.warmup :] for s in ended]) for n in ("positions", "stats")}
        stats = dict(zip(STATS + FLAGS, np.moveaxis(kept["stats"], -1, 0), strict=True))
        stats |= {name: stats[name].astype(bool) for name in FLAGS}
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


def _adapted(state: ChainState, window: slice, longer: slice) -> ChainState:
    """New coordinates for a chain. A bend needs more draws than a metric: the `longer` window."""
    factor, size, new = state["factor"], len(state["factor"]), None
    if 1 < size <= MOST_CURVED and longer.stop - longer.start >= max(100, 8 * size):
        new = metric.quadratic(factor, state["positions"][longer], state["gradients"][longer])
    if new is None:
        seen = state["positions"][window], state["gradients"][window]
        factor = metric.linear(factor, *seen)
        enough = window.stop - window.start >= 50
        new = factor, no_curvature(size), metric.shortest_trajectory(factor, *seen) if enough else 0
    names = ("factor", "curvature", "shortest")
    adapted = {name: np.asarray(each, float) for name, each in zip(names, new, strict=True)}
    return adapted | {"tuning": _restart(state["tuning"][1])}
