"""Maximum likelihood by iterated filtering.

Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent variable models via
iterated, perturbed Bayes maps".
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, SimulationError, listing, unknown
from jaxepi._calibration.likelihoods.bootstrap_filter import filter_pass
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.likelihoods.perturbation import Perturbation
from jaxepi._calibration.methods.chains import ChainState, run_chains
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.observation.data import unit_means
from jaxepi._calibration.posterior import Posterior, prior_positions
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.labels import stratum_labels
from jaxepi._declaration.names import parameters_read
from jaxepi._declaration.parts import parts
from jaxepi._declaration.targets import aligned_for, place
from jaxepi._declaration.values import Frozen, as_mapping
from jaxepi._execution.programs import Program

_COOLED = 50  # Passes after which the steps have shrunk by the cooling fraction, as in pomp.
_SEARCH, _JUDGE, _REPORT = 1, 2, 3  # Branches of the key.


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
                f"particles=1000)), not {filter!r:.60}."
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
        _require_simple(posterior)
        starts, sds = self._starts(posterior, key), self._sds(posterior)
        one_pass, estimate = Program(_perturbed_pass, posterior), Program(_estimate, posterior)
        particles, total = self.filter.particles, self.iterations + 1

        def judged(position: np.ndarray, *branch: int) -> np.ndarray:
            numbers = (np.array([*branch, i], np.uint32) for i in range(self.filters))
            return np.array([estimate(position, key, each) for each in numbers])

        def begin(search: int) -> ChainState:
            return {
                "done": np.array(0),
                "particles": np.tile(starts[search], (particles, 1)),
                "positions": np.tile(starts[search], (total, 1)),
                "passes": np.full((total, 2), np.nan),
            }

        def advance(search: int, state: ChainState) -> ChainState:
            state = {name: np.array(value) for name, value in state.items()}
            done = int(state["done"])
            if done == self.iterations:
                state["judged"] = judged(state["positions"][-1], _JUDGE, search)
            else:
                branch = np.array([_SEARCH, search, done], np.uint32)
                cooled = sds * self.cooling ** (done / _COOLED)
                moved, found = jax.device_get(one_pass(state["particles"], cooled, key, branch))
                state["particles"], state["passes"][done + 1] = moved, found
                state["positions"][done + 1] = moved.mean(0)
            return {**state, "done": np.array(done + 1)}

        ended = run_chains(self, posterior, key, options, len(starts), total, begin, advance)
        means, errors = np.array([log_mean_exp(each["judged"]) for each in ended]).T
        position = ended[int(np.argmax(means))]["positions"][-1]
        # The best of several noisy estimates is too high, so the winner is judged again.
        again = judged(position, _REPORT, 0)
        if not np.isfinite(again).any():
            raise SimulationError(
                "Every search ended where the filter collapses or the model fails. Use more "
                f"particles, or starts nearer the data. {posterior.explain(position)}"
            )
        value, error = log_mean_exp(again)
        passes = np.array([each["passes"] for each in ended])
        traces = entries(posterior, np.array([each["positions"] for each in ended]))
        notes = {
            "log_likelihood": value,
            "log_likelihood_se": _plain(error),
            "log_likelihood_sd": _plain(again[np.isfinite(again)].std(ddof=0)),
            "collapsed_share": float(np.mean(~np.isfinite(again))),
            "searches": {
                "log_likelihood": _plain(means),
                "log_likelihood_se": _plain(errors),
                "perturbed_log_likelihood": _plain(passes[..., 0]),
                "collapses": _plain(passes[..., 1]),
                "traces": {name: _plain(each) for name, each in traces.items()},
            },
        }
        kept = _key(key, np.array([_REPORT, 0, np.argmax(np.isfinite(again))], np.uint32))
        keys = np.asarray(jax.random.key_data(kept))[None, None]
        return Draws(position[None, None], {"lp": np.array([[value]])}, notes, keys)

    def _starts(self, posterior: Posterior, key: PRNGKeyArray) -> np.ndarray:
        drawn, priors = prior_positions(posterior, key)[0], posterior.priors
        count = self.starts if isinstance(self.starts, int) else len(self.starts)
        if count > len(drawn):
            raise InputError(f"starts is at most {len(drawn):,}. Run more with another seed.")
        found, places = drawn[:count].copy(), priors.places()
        for row, given in enumerate([] if isinstance(self.starts, int) else self.starts):
            for name, value in given.items():
                if name not in dict(priors.sites()):
                    raise unknown("prior", name, dict(priors.sites()), "starts")
                own = aligned_for(
                    posterior.model, priors.targets[name], value, f"The start of {name!r}"
                )
                found[row, places[name]] = np.asarray(priors.unconstrain({name: own}))[places[name]]
                if not np.isfinite(found[row]).all():
                    raise InputError(
                        f"The start {name} = {value} is not inside its prior's bounds."
                    )
        return found

    def _sds(self, posterior: Posterior) -> np.ndarray:
        """The first pass's steps: before the start, and after each row of the grid."""
        priors, data = posterior.priors, posterior.data
        named = self.scale if isinstance(self.scale, Mapping) else {}
        for name in named:
            if name not in priors.names:
                raise unknown("prior", name, priors.names, "scale")
        seen = np.zeros(len(data.grid), bool)
        for series in data.series:
            known = ~np.isnan(series.values).reshape(len(series.times), -1).all(1)
            seen[np.asarray(series.last)[known]] = True
        count, initial = max(seen.sum(), 1), _initial_only(posterior)
        # A step comes before each observation, and so none after the last.
        passed = np.r_[0, np.cumsum(seen)]
        steps = (np.r_[True, seen] & (passed < count)) * self.cooling ** (
            (passed + 1) / count / _COOLED
        )
        sds = np.zeros((len(steps), priors.size))
        usual = 0.02 if isinstance(self.scale, Mapping) else self.scale
        for name, own in priors.places().items():
            if name in initial:
                sds[0, own] = steps[0] * named.get(name, usual * min(math.sqrt(count), 10))
            else:
                sds[:, own] = steps[:, None] * named.get(name, usual)
        return sds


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


def _key(key: PRNGKeyArray, branch: Array | np.ndarray) -> PRNGKeyArray:
    for number in branch:
        key = jax.random.fold_in(key, number)
    return key


def _estimate(posterior: Posterior, position: Array, key: PRNGKeyArray, branch: Array) -> Array:
    model = posterior.model_at(position)
    return posterior.likelihood.evaluate(model, posterior.data, _key(key, branch)).total


class _Walk(Perturbation):
    posterior: Posterior

    def constrained(self, position: Array) -> dict[str, Array]:
        return self.posterior.priors.constrain(position)[0]

    def model(self, values: dict[str, Array]) -> AbstractModel:
        return place(self.posterior.model, self.posterior.priors.targets, values)


def _perturbed_pass(
    posterior: Posterior, particles: Array, sds: Array, key: PRNGKeyArray, branch: Array
) -> tuple[Array | None, Array]:
    """The particles' next positions; and the log-likelihood and the observations passed over."""
    method: Any = posterior.likelihood
    found = filter_pass(
        posterior.model_at(particles.mean(0)),
        posterior.data,
        method.engine,
        method.particles,
        _key(key, branch),
        lenient=True,
        perturbation=_Walk(particles, sds, posterior),
    )
    terms = jnp.concatenate(found.evaluation.terms)
    total = jnp.where(
        found.evaluation.failed, -jnp.inf, jnp.where(terms > -jnp.inf, terms, 0).sum()
    )
    return found.positions, jnp.stack([total, jnp.isneginf(terms).sum()])


def _initial_only(posterior: Posterior) -> set[str]:
    """The fitted quantities that nothing reads but the initial state."""
    model, data = posterior.priors.example(posterior.model), posterior.data

    def others(t: Array, state: Any, p: Any) -> None:
        for part in list(parts(model).values())[1:]:
            part(model, t, state, p)
        for series, mean in zip(data.series, unit_means(model, data), strict=True):
            series.distribution(model, mean)

    with parameters_read() as read:
        model.abstractly(others)
    targets = posterior.priors.targets.items()
    return {name for name, target in targets if target.initial or target.name not in read}


def _require_simple(posterior: Posterior) -> None:
    """Refuse what particles with their own parameters cannot share."""
    priors, model = posterior.priors, posterior.model
    if priors.dependent:
        raise InputError(
            f"IF2 maximises the likelihood, so it cannot fit {listing(priors.dependent)}, whose "
            "prior is a hierarchy or a random walk. Use PMMH, or give it a plain prior."
        )
    for series in posterior.data.series:
        if series.delay is not None or series.correlation is not None:
            raise InputError(
                f"IF2 cannot follow the fitted delay or the correlated errors of series "
                f"{series.label!r}. Fix the delay and leave out correlation=, or use PMMH."
            )

    def stops(position: Array) -> list[Any]:
        own = place(model, priors.targets, priors.constrain(position)[0])
        return [*(jnp.asarray(a.times) for a in own.schedules().values()), *own.impulse_times()]

    try:
        jax.eval_shape(jax.vmap(stops, out_axes=None), jnp.zeros((2, priors.size)))
    except ValueError:
        raise InputError(
            "IF2 cannot fit the time of a break point or of an impulse, since all particles stop "
            "at the same times. Use profile to estimate it, or write the change into a rate."
        ) from None


def _constrained(posterior: Posterior, positions: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda each: posterior.priors.constrain(each)[0]))(positions)


def entries(posterior: Posterior, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Each fitted number by its label, at positions that lie along two dimensions."""
    values = Program(_constrained, posterior, "least")(positions)
    found: dict[str, np.ndarray] = {}
    for name in posterior.priors.names:
        own, target = np.asarray(values[name]), posterior.priors.targets[name]
        model, shape = posterior.model, own.shape[2:]
        axes = model.axes_of(target.name) if target.initial else model.axes_of_parameter(name)
        if tuple(map(len, (axes := axes or model.axes).values())) != shape:
            axes = {str(i): tuple(range(size)) for i, size in enumerate(shape)}
        columns = np.moveaxis(own.reshape(*own.shape[:2], -1), -1, 0)
        found |= dict(zip(stratum_labels(name, axes), columns, strict=True))
    return found
