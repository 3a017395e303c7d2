"""Maximum likelihood by iterated filtering.

Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent variable models via
iterated, perturbed Bayes maps".
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, SimulationError, shown, unknown
from jaxepi._calibration.likelihoods.likelihood import Evaluation
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter, why_stopped
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.perturbed_model import (
    COOLED,
    perturbed_pass,
    require_simple,
    step_sds,
)
from jaxepi._calibration.methods.population_monte_carlo import filter_key
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration.dimensions import dimensions
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.targets import aligned_for, axes_for, place
from jaxepi._declaration.values import Frozen, as_mapping
from jaxepi._execution.programs import Program

_SEARCH, _JUDGE, _REPORT = 1, 2, 3  # Branches of the key.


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
    side by side; fresh filters judge where each ends, and the best is the estimate. The priors
    give only the bounds and the starts. See `Fit.searches` and `Fit.plot_searches`.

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
            fresh = _plain_filter(posteriors[index], position)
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

        def best(index: int, searches: list[ChainState]) -> Maximum:
            winner = max(searches, key=lambda each: logsumexp(each["judged"]))
            position, again = winner["positions"][-1], winner["judged"]
            own = branches(_JUDGE if count == 1 else _REPORT, index)
            if count > 1:  # The best of several noisy estimates is too high, so it is judged again.
                again = judged(index, position, own)
            notes = _notes(posteriors[index], searches, again)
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


def _notes(posterior: Posterior, searches: list[ChainState], best: np.ndarray) -> dict[str, Any]:
    """What the searches found, and the fresh filters at the end of the best."""
    means, errors = np.array([log_mean_exp(each["judged"]) for each in searches]).T
    passes = np.array([each["passes"] for each in searches])
    traces = entries(posterior, np.array([each["positions"] for each in searches]))
    (value, error), finite = log_mean_exp(best), best[np.isfinite(best)]
    return {
        "log_likelihood": _plain(value),
        "log_likelihood_se": _plain(error),
        "log_likelihood_sd": float(finite.std(ddof=1)) if len(finite) > 1 else None,
        "collapsed_share": 1 - len(finite) / len(best),
        "searches": {
            "log_likelihood": _plain(means),
            "log_likelihood_se": _plain(errors),
            "perturbed_log_likelihood": _plain(passes[..., 0]),
            "collapses": _plain(passes[..., 1]),
            "traces": {name: _plain(each) for name, each in traces.items()},
        },
    }


def log_mean_exp(values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of unbiased likelihoods, and its standard error by the jackknife."""
    count = len(values)
    with np.errstate(all="ignore"):
        others = np.array([logsumexp(np.delete(values, i)) for i in range(count)])
        error = math.sqrt(count - 1) * others.std()
        return float(logsumexp(values) - math.log(count)), float(np.nan_to_num(error, nan=np.inf))


def _plain(values: Any) -> Any:
    """Numbers that JSON can hold, with None for those that are not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _evaluation(given: Any, key: PRNGKeyArray, branch: Array) -> tuple[Array, Evaluation]:
    model, data, likelihood = given
    found = likelihood.evaluate(model, data, filter_key(key, branch))
    return found.total, found


def _plain_filter(posterior: Posterior, position: np.ndarray) -> Program:
    """The filter at a position. It knows no priors, so a fit and its profiles share it."""
    values = jax.device_get(Program(_constrained, posterior, "least")(position[None, None]))
    own = {name: each[0, 0] for name, each in values.items()}
    model = place(posterior.model, posterior.priors.targets, own)
    return Program(_evaluation, (model, posterior.data, posterior.likelihood))


def why_filter_stopped(
    posterior: Posterior, position: np.ndarray, key: PRNGKeyArray, branch: np.ndarray
) -> str:
    """The model's failure in one fresh filter, or the observation at which it collapsed."""
    evaluation = _plain_filter(posterior, position)(key, branch)[1]
    return why_stopped(posterior.model, posterior.data, evaluation)


def _constrained(posterior: Posterior, positions: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda each: posterior.priors.constrain(each)[0]))(positions)


def entries(posterior: Posterior, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Each fitted number by its label, at positions that lie along two dimensions."""
    values = Program(_constrained, posterior, "least")(positions)
    found: dict[str, np.ndarray] = {}
    for name in posterior.priors.names:
        own, target = np.asarray(values[name]), posterior.priors.targets[name]
        times, strata = getattr(target.schedule, "times", None), axes_for(posterior.model, target)
        timed = {f"{name}_time": [f"{t:.10g}" for t in times]} if hasattr(times, "shape") else {}
        strata = posterior.model.axes if strata is None else strata
        axes = timed | dimensions(strata, name, own.shape[2 + len(timed) :])
        columns = np.moveaxis(own.reshape(*own.shape[:2], -1), -1, 0)
        found |= dict(zip(stratum_labels(name, axes), columns, strict=True))
    return found
