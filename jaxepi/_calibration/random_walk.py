"""A prior under which a parameter drifts through time, and its later steps in a forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import require_memory
from jaxepi._calibration.walk_settings import (
    Setting,
    broadcast,
    by_step,
    described,
    require_within,
    restored,
)
from jaxepi._declaration import AbstractModel, Piecewise
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.names import Names
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.targets import Target, place, shape_in_functions
from jaxepi._numerics.types import Params, Time

Shape = tuple[int, ...]
SETTINGS = ("scale", "damping", "drift", "slope")

# By name: the link, its inverse, and the open interval that it maps to the real line.
_LINKS: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "log": (jnp.log, jnp.exp, (0, np.inf)),
    "logit": (jax.scipy.special.logit, jax.nn.sigmoid, (0, 1)),
    "softplus": (lambda x: x + jnp.log(-jnp.expm1(-x)), jax.nn.softplus, (0, np.inf)),
    "identity": (jnp.asarray, jnp.asarray, (-np.inf, np.inf)),
}
_ON_HOST: dict[str, tuple[Any, Any]] = {
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "softplus": (lambda x: x + np.log(-np.expm1(-x)), lambda x: np.logaddexp(0, x)),
    "identity": (np.asarray, np.asarray),
}


class RandomWalk:
    """A prior for a parameter that drifts: it is constant for a while, and then takes a step.

    A parameter that has strata walks in each, independently. A fit holds the walk under the
    parameter's name, and a fitted setting under a name such as "beta_scale". Its forecasts draw
    the later steps.

    Args:
        every: The time between steps, in the model's unit.
        first: The value until the first step.
        scale: The sd of a step, on the link's scale; with damping, of the part that is new.
        link: "log", "logit", "identity", or "softplus", which is like the log below 1 and like
            the identity above it.
        damping: The AR(1) coefficient of the steps. With 0 they are independent, and near 1 a
            trend persists.
        drift: The mean step in the long run, towards which damped steps return.
        slope: The step before the first, which `damping` carries on; by default, `drift`.
        start: The time or date from which the steps are counted; by default, the fit's start. The
            first comes `every` later.

    Each of `first`, `scale`, `damping`, `drift` and `slope` is a number, a distribution, a function
    of `p` that gives a distribution, or the name of a parameter or another prior. `scale`,
    `damping` and `drift` may also be a `Piecewise` of numbers or distributions.

    Example:
        >>> weekly = je.RandomWalk(7, first=dist.LogNormal(0, 1), scale=dist.HalfNormal(0.1))
    """

    def __init__(
        self,
        every: float,
        first: Any,
        scale: Any,
        *,
        link: str = "log",
        damping: Any = 0,
        drift: Any = 0,
        slope: Any = None,
        start: Time = None,
    ) -> None:
        if not isinstance(link, str) or link not in _LINKS:
            raise unknown("link", link, _LINKS, "RandomWalk")
        self.every, self.link = positive(every, "RandomWalk's every"), link
        self.first, self.scale, self.slope = first, scale, slope
        require_within(first, f"first, with link={link!r},", *_LINKS[link][2], ends=False)
        require_within(scale, "scale", 0, np.inf, ends=True, timed=True)
        require_within(damping, "damping", -1, 1, ends=True, timed=True)
        require_within(drift, "drift", -np.inf, np.inf, ends=False, timed=True)
        self.damping, self.drift = _unless_zero(damping), _unless_zero(drift)
        if slope is not None:
            require_within(slope, "slope", -np.inf, np.inf, ends=False)
            if self.damping is None:
                raise InputError(
                    "RandomWalk's slope is carried on by damping, which is 0. For a trend that "
                    "lasts, give drift."
                )
        self.start = None if start is None else as_times(start, "RandomWalk's start")
        if start is not None and (np.ndim(at := numbers(self.start)) or not np.isfinite(at)):
            raise InputError(f"RandomWalk's start must be one time or date, not {start!r:.60}.")

    def __repr__(self) -> str:
        return f"RandomWalk(every={self.every:g}, link={self.link!r})"


def _unless_zero(given: Any) -> Any:
    return given if callable(given) or isinstance(given, str | Schedule) or np.any(given) else None


class Walk(eqx.Module):
    """How a fitted parameter moves from one period to the next. None stands for a default."""

    every: Any
    link: str = eqx.field(static=True)
    scale: Setting
    damping: Setting | None = None
    drift: Setting | None = None
    slope: Setting | None = None

    def described(self) -> dict[str, Any]:
        """The walk for JSON."""
        settings = {name: described(getattr(self, name)) for name in SETTINGS}
        return {"every": float(self.every), "link": self.link} | settings

    @staticmethod
    def restored(given: Mapping[str, Any]) -> "Walk":
        """Undo `described`."""
        settings = {name: restored(given.get(name)) for name in SETTINGS}
        return Walk(np.array(given["every"]), given["link"], **settings)

    def settings(self, p: Names, steps: Any, shape: Shape, wide: Shape | None) -> dict[str, Array]:
        """Each setting at these steps, counted from 1, and in each stratum."""
        found = {name: by_step(getattr(self, name), p, steps, shape, wide) for name in SETTINGS}
        return found if self.slope else found | {"slope": found["drift"]}

    def times(self, start: float, end: float) -> np.ndarray:
        """When each period begins, through the one that holds at `end`."""
        count = np.floor((end - start) / self.every + 1e-9) + 1
        require_memory(8e3 * count, f"A random walk of {count:,.0f} steps", "Take longer steps.")
        times = start + self.every * np.arange(max(count, 1))
        return np.minimum(times, max(start, end))  # Rounding must not put the last one after it.

    def values(self, first: Array, innovations: Array, p: Names, wide: Shape | None) -> Array:
        """The parameter in each period, from the new part of each step."""
        link, inverse, _ = _LINKS[self.link]
        count, shape = len(innovations), innovations.shape[1:]
        own = self.settings(p, 1 + np.arange(count), shape, wide)
        steps = innovations if self.drift is None else innovations + own["drift"]
        if self.damping is not None and count:

            def step(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
                new, damping, drift = row
                return (new + damping * (last - drift),) * 2

            steps = jax.lax.scan(step, own["slope"][0], (steps, own["damping"], own["drift"]))[1]
        moved = jnp.cumsum(jnp.concatenate([jnp.zeros((1, *shape)), steps]), 0)
        return inverse(link(broadcast(first, shape, wide)) + moved)


def walked_on(
    model: AbstractModel,
    targets: Mapping[str, Target],
    draws: Params,
    until: float,
    key: PRNGKeyArray | None,
    fitted_to: float = np.inf,
) -> tuple[dict[str, Target], dict[str, Any]]:
    """The targets and the draws, with every walk carried on to a later time.

    Args:
        model: The model that was fitted.
        targets: Where the draws go.
        draws: By name, along one leading axis.
        until: The last time that the model is run to.
        key: For the later steps, which do not depend on `until`. With None they take their mean.
        fitted_to: Steps after this time are drawn afresh.
    """
    new_targets, found = dict(targets), dict(draws)
    for index, (name, target) in enumerate(sorted(targets.items())):
        walk: Walk | None = target.walk
        if walk is None or target.schedule is None or name not in draws:
            continue
        times = np.asarray(target.schedule.times)
        times = times[: len(walk.times(times[0], min(fitted_to, times[-1])))]
        later = walk.times(times[0], until)[len(times) :]
        kept = np.moveaxis(draws[name], 1, 0)[: len(times)]
        require_memory(32.0 * len(later) * kept[0].size, "This forecast", "Use fewer draws.")
        noise: Any = np.zeros((len(later), *kept.shape[1:]))
        if key is not None:
            seed = np.asarray(jax.random.key_data(key)).tolist()
            noise = np.random.default_rng([*seed, index]).standard_normal(noise.shape)

        steps = np.arange(1, len(times) + len(later) + 1)
        own = jax.device_get(_settings(model, targets, name, steps, dict(draws)))
        link, inverse = _ON_HOST[walk.link]
        with np.errstate(all="ignore"):  # A draw that has reached a bound stays there.
            before, last = link(kept[[-min(2, len(kept)), -1]])
            step = np.where(np.isfinite(last - before), last - before, 0)
            step = step if len(kept) > 1 else own["slope"][0]
            for row, new in enumerate(noise):
                scale, damping, drift = (own[n][len(kept) - 1 + row] for n in SETTINGS[:3])
                noise[row] = step = drift + damping * (step - drift) + scale * new
            values = np.concatenate([kept, inverse(last + np.cumsum(noise, 0))])
        schedule = Piecewise(np.append(times, later), np.zeros(len(values)))
        found[name], new_targets[name] = (
            np.moveaxis(values, 0, 1),
            replace(target, schedule=schedule),
        )
    return new_targets, found


@eqx.filter_jit
def _settings(
    model: AbstractModel, targets: Mapping[str, Target], name: str, steps: Any, draws: Params
) -> dict[str, Array]:
    """The settings of a walk, shaped (step, draw, *strata)."""
    walk, wide = targets[name].walk, shape_in_functions(model, targets[name])

    def at(drawn: Params) -> dict[str, Array]:
        p = place(model, targets, drawn).constants()
        return walk.settings(p, steps, drawn[name].shape[1:], wide)

    return jax.vmap(at, out_axes=1)(draws)
