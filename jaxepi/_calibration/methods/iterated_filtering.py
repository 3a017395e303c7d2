"""Maximum likelihood by iterated filtering.

Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent variable models via
iterated, perturbed Bayes maps".
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import logsumexp

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, SimulationError, shown, unknown
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.perturbed_model import (
    COOLED,
    perturbed_pass,
    require_simple,
    restart_sds,
    step_sds,
)
from jaxepi._calibration.methods.population_monte_carlo import filter_key
from jaxepi._calibration.methods.search_results import (
    plain_filter,
    search_notes,
    why_filter_stopped,
)
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration.targets import aligned_for
from jaxepi._declaration.values import Frozen, as_mapping
from jaxepi._execution.programs import Program

_SEARCH, _JUDGE, _REPORT, _RESTART, _JUDGE_RESTART = range(1, 6)  # Branches of the key.


class Maximum(NamedTuple):
    """Where the best of some searches ended.

    Attributes:
        notes: Those of `Draws`. The log-likelihood is None if every fresh filter stopped.
        branch: That of the key of a fresh filter there: one that reached the end, if any did.
    """

    position: np.ndarray
    notes: dict[str, Any]
    branch: np.ndarray


class IF2(FitMethod):
    """Maximum likelihood for a stochastic model, by iterated filtering. The fit has one draw.

    Each particle carries its own parameters, which take a random step at every observation. The
    steps shrink from pass to pass, so the particles close in on the maximum. Several searches run
    side by side; fresh filters judge where each ends, and the best is the estimate. A short
    restart from there checks that nothing much higher is in reach. The priors give only the bounds
    and the starts. See `Fit.searches` and `Fit.plot_searches`.

    Args:
        filter: The `ParticleFilter`.
        iterations: Passes through the data in each search.
        starts: How many searches, from draws of the priors; or a list of values by name for each.
        scale: The sd of the first steps, on the log scale for a positive parameter and the logit
            scale for a bounded one: one number, or a dict by name, whose others get 0.02. What
            sets only the initial state steps once in a pass, so unless the dict names it, that
            step is as long as the others' total, up to ten times theirs.
        cooling: The share of `scale` that is left after 50 passes.
        filters: How many fresh filters judge the end of each search.

    Example:
        >>> method = je.IF2(je.ParticleFilter(je.ChainBinomial(0.1), 2000), starts=8)
    """

    makes_chains: ClassVar[bool] = False
    bayesian: ClassVar[bool] = False
    filter: ParticleFilter
    iterations: int = eqx.field(static=True)
    starts: Any
    scale: float | Mapping[str, float] = eqx.field(static=True)
    cooling: float = eqx.field(static=True)
    filters: int = eqx.field(static=True)

    def __init__(
        self,
        filter: ParticleFilter,
        *,
        iterations: int = 100,
        starts: int | Sequence[Mapping[str, Any]] = 4,
        scale: float | Mapping[str, float] = 0.02,
        cooling: float = 0.5,
        filters: int = 10,
    ) -> None:
        if not isinstance(filter, ParticleFilter):
            raise InputError(
                "IF2 needs a particle filter, as in IF2(ParticleFilter(ChainBinomial(0.1), "
                f"particles=1000)), not {shown(filter)}."
            )
        self.filter, self.iterations = filter, whole(iterations, "iterations")
        listed = isinstance(starts, list | tuple) and len(starts) > 0
        self.starts = (
            [dict(as_mapping(each, "A start")) for each in starts]  # type: ignore[union-attr]
            if listed
            else whole(starts, "starts, unless it lists them,")  # type: ignore[arg-type]
        )
        self.scale = (
            Frozen({name: positive(sd, f"The scale of {name!r}") for name, sd in scale.items()})
            if isinstance(scale, Mapping)
            else positive(scale, "scale")
        )
        self.cooling, self.filters = positive(cooling, "cooling"), whole(filters, "filters", 2)
        if self.cooling > 1:
            raise InputError(f"cooling is a share, at most 1, not {cooling}.")

    def default_likelihood(self) -> ParticleFilter:
        return self.filter

    def without(self, name: str, *, alone: bool = False) -> "IF2":
        """The same searches with one quantity held fixed; one pass, if it is `alone`."""
        starts, scale = self.starts, self.scale
        if not isinstance(starts, int):
            starts = [{n: v for n, v in each.items() if n != name} for each in starts]
        if isinstance(scale, Mapping):
            scale = {n: v for n, v in scale.items() if n != name}
        sizes = (
            {"iterations": 1, "starts": 1}
            if alone
            else {"iterations": self.iterations, "starts": starts}
        )
        return IF2(self.filter, **sizes, scale=scale, cooling=self.cooling, filters=self.filters)

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        ((position, notes, branch),) = self.maximise([posterior], key, options)
        if notes["log_likelihood"] is None:
            raise SimulationError(
                "Every search ended where the filter collapses or the model fails. "
                f"{why_filter_stopped(posterior, position, key, branch)}"
            )
        keys = np.asarray(jax.random.key_data(filter_key(key, branch)))[None, None]
        stats = {"lp": np.array([[notes["log_likelihood"]]])}
        return Draws(position[None, None], stats, notes, keys)

    def maximise(
        self, posteriors: Sequence[Posterior], key: PRNGKeyArray, options: Options, held: Any = ()
    ) -> list[Maximum]:
        """Search all these likelihoods side by side. They differ only in the values `held`."""
        require_simple(first := posteriors[0])
        starts = self._starts(first, key, len(posteriors))
        sds, total = step_sds(first, self.scale, self.cooling), self.iterations + 1
        passes = [Program(perturbed_pass, each) for each in posteriors]
        count = len(starts) // len(posteriors)

        def branches(*leading: int) -> np.ndarray:
            return np.array([[*leading, i] for i in range(self.filters)], np.uint32)

        def judged(index: int, position: np.ndarray, own: np.ndarray) -> np.ndarray:
            fresh = plain_filter(posteriors[index], position)
            return np.array([fresh(key, each)[0] for each in own])

        def begin(search: int) -> ChainState:
            return {
                "done": np.array(0),
                "particles": np.tile(starts[search], (self.filter.particles, 1)),
                "positions": np.tile(starts[search], (total, 1)),
                "passes": np.full((total, 2), np.nan),
            }

        def advance(search: int, state: ChainState) -> ChainState:
            state = {name: np.array(value) for name, value in state.items()}
            done, index = int(state["done"]), search // count
            if done == self.iterations:
                state["judged"] = judged(index, state["positions"][-1], branches(_JUDGE, search))
            else:
                branch = np.array([_SEARCH, search, done], np.uint32)
                cooled = sds * self.cooling ** (done / COOLED)
                moved, found = jax.device_get(
                    passes[index](state["particles"], cooled, key, branch)
                )
                state["particles"], state["passes"][done + 1] = moved, found
                state["positions"][done + 1] = moved.mean(0)
            return {**state, "done": np.array(done + 1)}

        def restarted(index: int, position: np.ndarray) -> np.ndarray:
            particles = np.tile(position, (self.filter.particles, 1))
            for done, own in enumerate(restart_sds(first, sds, key)):
                branch = np.array([_RESTART, index, done], np.uint32)
                particles = np.asarray(passes[index](particles, own, key, branch)[0])
            return judged(index, particles.mean(0), branches(_JUDGE_RESTART, index))

        def best(index: int, searches: list[ChainState]) -> Maximum:
            winner = max(searches, key=lambda each: logsumexp(each["judged"]))
            position, again = winner["positions"][-1], winner["judged"]
            own = branches(_JUDGE if count == 1 else _REPORT, index)
            if count > 1:  # The best of several noisy estimates is too high, so it is judged again.
                again = judged(index, position, own)
            # Searches that began together agree wherever they stall. A profile's drawn starts
            # differ from value to value, so there a stall shows as scatter.
            doubted = len(posteriors) == 1 or not isinstance(self.starts, int)
            restart = restarted(index, position) if doubted else None
            notes = search_notes(posteriors[index], searches, again, restart)
            return Maximum(position, notes, own[np.argmax(np.isfinite(again))])

        ended = run_chains(
            (self, held), first, key, options, len(starts), total, begin, advance, "Searching"
        )
        return [best(i, ended[i * count : (i + 1) * count]) for i in range(len(posteriors))]

    def _starts(self, posterior: Posterior, key: PRNGKeyArray, repeats: int) -> np.ndarray:
        """Every search's position. What is not given is drawn afresh in each repeat."""
        drawn, priors = prior_positions(posterior, key)[0], posterior.priors
        count = self.starts if isinstance(self.starts, int) else len(self.starts)
        if count > len(drawn):
            raise InputError(f"starts is at most {len(drawn):,}. Run more with another seed.")
        found, places = np.resize(drawn, (repeats, count, priors.size)), priors.places()
        for row, given in enumerate([] if isinstance(self.starts, int) else self.starts):
            for name, value in given.items():
                if name not in dict(priors.sites()):
                    raise unknown("prior", name, dict(priors.sites()), "starts")
                own = aligned_for(
                    posterior.model, priors.targets[name], value, f"The start of {name!r}"
                )
                free = np.asarray(priors.unconstrain({name: own}))[places[name]]
                if not np.isfinite(free).all():
                    raise InputError(
                        f"The start {name} = {value} is not inside its prior's bounds."
                    )
                found[:, row, places[name]] = free
        return found.reshape(-1, priors.size)
