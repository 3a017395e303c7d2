"""Particle marginal Metropolis-Hastings.

Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods".
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, shown
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.mode_mixture import Mixture, StudentT, missed_modes
from jaxepi._calibration.methods.population_monte_carlo import estimator, filter_key, initialise
from jaxepi._calibration.posterior import Posterior, generator

_CHUNK = 25  # iterations between adaptations, progress reports and checkpoints
_STUCK = 10  # rejections in a row after which the warm-up doubts a lucky estimate
# Sherlock, Thiery, Roberts and Rosenthal, "On the efficiency of pseudo-marginal random walk
# Metropolis algorithms": the best scale hardly depends on the noise.
_SCALE = 2.4
_COLUMNS = ("lp", "acceptance_rate", "solver_failed", "independent", "jump")


class PMMH(FitMethod):
    """Sample the posterior of a stochastic model, by Metropolis-Hastings on a particle filter.

    A search that tolerates collapsed filters finds the posterior's modes first. Chains then start
    at each of them, and run side by side on the cores. Each mixes random-walk proposals with
    independent ones from a t distribution at every mode, which carry it between the modes. The
    proposals are tuned during the warm-up only.

    Args:
        filter: The `ParticleFilter` that gives the likelihood.
        chains: How many chains.
        warmup: Iterations of each chain that tune it and are dropped.
        draws: Iterations of each chain that are kept.

    Example:
        >>> method = je.PMMH(je.ParticleFilter(je.ChainBinomial(0.1), particles=500), draws=4000)
    """

    makes_chains: ClassVar[bool] = True
    filter: ParticleFilter
    chains: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def __init__(
        self, filter: ParticleFilter, *, chains: int = 4, warmup: int = 500, draws: int = 2000
    ) -> None:
        if not isinstance(filter, ParticleFilter):
            raise InputError(
                "PMMH needs a particle filter, as in PMMH(ParticleFilter(Gillespie(), "
                f"particles=1000)), not {shown(filter)}."
            )
        self.filter, self.chains = filter, whole(chains, "chains")
        self.warmup, self.draws = whole(warmup, "warmup", 0), whole(draws, "draws")

    def default_likelihood(self) -> ParticleFilter:
        return self.filter

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        estimate, total = estimator(posterior, key), self.warmup + self.draws
        mixture, regions = initialise(posterior, key)
        found, assigned = mixture.components[0], mixture.assign_chains(self.chains)
        size, single = len(found.centre), len(regions) == 1

        def begin(chain: int) -> ChainState:
            region = regions[assigned[chain]]
            start = assigned[:chain].count(assigned[chain]) % len(region.starts)
            return {
                "done": np.array(0),
                "position": region.starts[start],
                "lp": region.log_posteriors[start],
                "centre": found.centre,
                "factor": found.factor,
                "mix": np.array(0.5),
                "positions": np.zeros((total, size)),
                "stats": np.zeros((total, len(_COLUMNS))),
            }

        def advance(chain: int, state: ChainState) -> ChainState:
            state = {name: np.array(value) for name, value in state.items()}
            done, component = int(state["done"]), StudentT(state["centre"], state["factor"])
            warm = state["positions"][: min(done, self.warmup)]
            proposals = Mixture([component], np.ones(1)) if single else _adapt_each(mixture, warm)
            end = min(stop for stop in (done + _CHUNK, self.warmup, total) if stop > done)
            random, position, lp = generator(key, 1, chain, done), state["position"], state["lp"]
            for step in range(done, end):
                recent = state["positions"][max(step - _STUCK, 0) : step]
                if step < self.warmup and step % _STUCK == 0 and (recent == position).all():
                    again = estimate(position, 2, chain, step).total
                    lp = np.array(again) if again > -np.inf else lp
                independent = random.random() < float(state["mix"])
                proposal, correction = _propose(proposals, position, independent, random)
                proposed_lp, _, evaluation = estimate(proposal, 1, chain, step)
                chance = np.exp(min(proposed_lp - lp + correction, 0))
                jump = component.squared_length(proposal - position)
                if random.random() < chance:
                    position, lp = proposal, np.array(proposed_lp)
                state["positions"][step] = position
                state["stats"][step] = lp, chance, evaluation.failed, independent, chance * jump
            if single and end <= self.warmup:
                state |= _adapt(found, state["positions"][:end], state["stats"][:end])
            return {**state, "done": np.array(end), "position": position, "lp": lp}

        ended = run_chains(self, posterior, key, options, self.chains, total, begin, advance)
        positions, rows = (np.stack([s[name] for s in ended]) for name in ("positions", "stats"))
        stats = {name: rows[:, self.warmup :, index] for index, name in enumerate(_COLUMNS[:3])}
        stats["solver_failed"] = stats["solver_failed"].astype(bool)
        kept = positions[:, self.warmup :]
        flat = kept.reshape(-1, size)
        owners = mixture.nearest(flat)  # The median of all the draws may lie between modes.
        middle = np.median(flat[owners == np.bincount(owners).argmax()], 0)
        repeats = np.array([estimate(middle, 3, 0, i).total for i in range(30)])
        finite = repeats[np.isfinite(repeats)]
        notes: dict[str, Any] = {
            **missed_modes(posterior, mixture, kept),
            "solver_failures_in_warmup": int(rows[:, : self.warmup, 2].sum()),
            "log_likelihood_sd": float(finite.std(ddof=1)) if len(finite) > 1 else None,
            "collapsed_share": 1 - len(finite) / len(repeats),
        }
        return Draws(kept, stats, notes, _held_keys(key, positions)[:, self.warmup :])


def _held_keys(key: PRNGKeyArray, positions: np.ndarray) -> np.ndarray:
    """For each iteration, the key data of the filter with which its chain last moved."""
    moved = np.diff(positions, axis=1, prepend=positions[:, :1]).any(-1)
    chains, steps = np.indices(moved.shape)
    last = np.maximum.accumulate(moved * steps, axis=1)
    numbers = np.stack([np.ones_like(last), chains, last], -1).astype(np.uint32).reshape(-1, 3)
    keys = jax.random.key_data(jax.vmap(filter_key, (None, 0))(key, numbers))
    return np.asarray(keys).reshape(*moved.shape, -1)


def _propose(
    mixture: Mixture, position: np.ndarray, independent: bool, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A proposal, and the log of its Hastings ratio."""
    if independent:
        proposal = mixture.draw(random)
        return proposal, mixture.log_density(position) - mixture.log_density(proposal)
    # Some steps are short, so that a chain still moves where the proposal is too wide.
    scale = _SCALE / np.sqrt(len(position)) * (1 if random.random() < 0.8 else 0.25)
    here = mixture.components[mixture.nearest(position)]
    step = scale * here.factor @ random.standard_normal(len(position))
    there = mixture.components[mixture.nearest(position + step)]
    forth, back = (-c.squared_length(step / scale) / 2 - c.log_volume for c in (here, there))
    return position + step, back - forth


def _refit(found: StudentT, positions: np.ndarray) -> StudentT:
    """A t distribution moved towards a chain's positions, as far as their number warrants."""
    if not len(positions):
        return found
    moves, size = np.diff(positions, axis=0).any(1).sum(), positions.shape[1]
    centre = positions.mean(0)
    covariance = (positions - centre).T @ (positions - centre) / len(positions)
    return found.towards(centre, covariance, moves / (moves + 10 + 3 * size))


def _adapt_each(mixture: Mixture, positions: np.ndarray) -> Mixture:
    """Proposals at several modes, of which even the least is often tried."""
    positions = positions[len(positions) // 4 :]
    owners = mixture.nearest(positions)
    components = [
        _refit(component, positions[owners == i]) for i, component in enumerate(mixture.components)
    ]
    return Mixture(components, (mixture.masses + 1 / len(components)) / 2)


def _adapt(found: StudentT, positions: np.ndarray, stats: np.ndarray) -> ChainState:
    """The proposals that the latest three quarters of a chain suggest."""
    component, stats = _refit(found, positions[len(positions) // 4 :]), stats[len(stats) // 4 :]
    # Each kind is used in proportion to the square of the distance that it covers, squared.
    independent, jumps = stats[:, 3] == 1, stats[:, 4]
    gains = [
        ((jumps[kind].sum() + 1) / (kind.sum() + 1)) ** 2 for kind in (independent, ~independent)
    ]
    mix = np.clip(gains[0] / sum(gains), 0.1, 0.8)
    return {"centre": component.centre, "factor": component.factor, "mix": np.array(mix)}
