"""A prior under which a parameter drifts through time, and its later steps in a forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution
from scipy import special

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel, Piecewise
from jaxepi._declaration.names import Names
from jaxepi._declaration.targets import Target, place, shape_in_functions
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.types import Params

# By name: the link, its inverse, and the open interval that it maps to the real line.
_LINKS: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "log": (jnp.log, jnp.exp, (0, np.inf)),
    "logit": (jax.scipy.special.logit, jax.nn.sigmoid, (0, 1)),
    "identity": (jnp.asarray, jnp.asarray, (-np.inf, np.inf)),
}
_ON_HOST: dict[str, tuple[Any, Any]] = {
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "identity": (np.asarray, np.asarray),
}


class RandomWalk:
    """A prior for a parameter that drifts: it is constant for a while, and then takes a step.

    The walk begins at the fit's start. A parameter that has strata walks in each, independently.
    A fit holds the walk under the parameter's name, and a fitted `scale` or `damping` under
    "beta_scale" or "beta_damping". Its forecasts draw the later steps.

    Args:
        every: The time between steps, in the model's unit.
        first: The value until the first step.
        scale: The sd of a step, on the link's scale; with damping, of the part that is new.
        link: "log", "logit" or "identity".
        damping: The AR(1) coefficient of the steps. With 0 they are independent, and near 1 a
            trend persists.

    Each of `first`, `scale` and `damping` is a number, a distribution, a function of `p` that gives
    a distribution, or the name of a parameter or another prior.

    Example:
        >>> weekly = je.RandomWalk(7, first=dist.LogNormal(0, 1), scale=dist.HalfNormal(0.1))
    """

    def __init__(
        self, every: float, first: Any, scale: Any, *, link: str = "log", damping: Any = 0
    ) -> None:
        if not isinstance(link, str) or link not in _LINKS:
            raise unknown("link", link, _LINKS, "RandomWalk")
        self.every, self.link = positive(every, "RandomWalk's every"), link
        self.first, self.scale, self.damping = first, scale, damping
        _require_within(first, f"first, with link={link!r},", *_LINKS[link][2], ends=False)
        _require_within(scale, "scale", 0, np.inf, ends=True)
        _require_within(damping, "damping", -1, 1, ends=True)

    def __repr__(self) -> str:
        return f"RandomWalk(every={self.every:g}, link={self.link!r})"


def _require_within(given: Any, what: str, low: float, high: float, *, ends: bool) -> None:
    """Refuse a number outside these bounds, or a distribution that can give one."""
    if isinstance(given, Distribution):
        support = getattr(given.support, "base_constraint", given.support)
        least = np.min(np.asarray(getattr(support, "lower_bound", -np.inf)))
        most = np.max(np.asarray(getattr(support, "upper_bound", np.inf)))
        sound, said = low <= least and most <= high, f"its {type(given).__name__} prior does not"
    elif isinstance(given, str) or callable(given):
        return
    else:
        values, said = as_floats(given, f"RandomWalk's {what}"), f"it is {given!r:.60}"
        inside = (low < values) & (values < high) | (ends & np.isin(values, [low, high]))
        sound = (inside & np.isfinite(values)).all()
    if not sound:
        raise InputError(f"RandomWalk's {what} must lie between {low:g} and {high:g}, but {said}.")


class Fixed(eqx.Module):
    """A walk's setting, given as numbers."""

    value: Any

    def __call__(self, p: Names) -> Array:
        return jnp.asarray(self.value)


class Named(eqx.Module):
    """A walk's setting that is a parameter, or another fitted quantity."""

    name: str = eqx.field(static=True)

    def __call__(self, p: Names) -> Array:
        return p[self.name]


def broadcast(setting: Array, shape: tuple[int, ...], wide: tuple[int, ...] | None) -> Array:
    """A setting for each stratum of a walk, whose shape inside functions is `wide`."""
    try:
        return jnp.broadcast_to(
            setting, wide if wide and setting.ndim == len(wide) else shape
        ).reshape(shape)
    except ValueError:
        raise InputError(
            f"first, scale or damping has shape {setting.shape}, and the parameter {shape}."
        ) from None


class Walk(eqx.Module):
    """How a fitted parameter moves from one period to the next.

    Attributes:
        damping: None for independent steps.
    """

    every: Any
    link: str = eqx.field(static=True)
    scale: Fixed | Named
    damping: Fixed | Named | None

    def described(self) -> dict[str, Any]:
        """The walk for JSON."""
        settings = {"scale": self.scale, "damping": self.damping}
        return {"every": float(self.every), "link": self.link} | {
            key: each.name if isinstance(each, Named) else each and np.asarray(each.value).tolist()
            for key, each in settings.items()
        }

    @staticmethod
    def restored(described: Mapping[str, Any]) -> "Walk":
        """Undo `described`."""

        def setting(given: Any) -> Fixed | Named:
            return Named(given) if isinstance(given, str) else Fixed(np.array(given))

        damping = None if described["damping"] is None else setting(described["damping"])
        return Walk(
            np.array(described["every"]), described["link"], setting(described["scale"]), damping
        )

    def times(self, start: float, end: float) -> np.ndarray:
        """When each period begins, through the one that holds at `end`."""
        count = np.floor((end - start) / self.every + 1e-9) + 1
        require_memory(8e3 * count, f"A random walk of {count:,.0f} steps", "Take longer steps.")
        times = start + self.every * np.arange(max(count, 1))
        return np.minimum(times, max(start, end))  # Rounding must not put the last one after it.

    def values(
        self, first: Array, innovations: Array, p: Names, wide: tuple[int, ...] | None
    ) -> Array:
        """The parameter in each period, from the new part of each step."""
        link, inverse, _ = _LINKS[self.link]
        steps, none = innovations, jnp.zeros((1, *innovations.shape[1:]))
        if self.damping is not None:
            damping = broadcast(self.damping(p), none.shape[1:], wide)
            steps = jax.lax.scan(lambda last, new: (damping * last + new,) * 2, none[0], steps)[1]
        return inverse(
            link(broadcast(first, none.shape[1:], wide))
            + jnp.cumsum(jnp.concatenate([none, steps]), 0)
        )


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
        noise = np.zeros((len(later), *kept.shape[1:]))
        if key is not None:
            seed = np.asarray(jax.random.key_data(key)).tolist()
            noise = np.random.default_rng([*seed, index]).standard_normal(noise.shape)

        scale, damping = map(np.asarray, _settings(model, targets, name, dict(draws)))
        link, inverse = _ON_HOST[walk.link]
        with np.errstate(all="ignore"):  # A draw that has reached a bound stays there.
            before, last = link(kept[[-min(2, len(kept)), -1]])
            step = np.where(np.isfinite(last - before), last - before, 0)
            for number, new in enumerate(noise):
                noise[number] = step = damping * step + scale * new
            values = np.concatenate([kept, inverse(last + np.cumsum(noise, 0))])
        schedule = Piecewise(np.append(times, later), np.zeros(len(values)))
        found[name], new_targets[name] = (
            np.moveaxis(values, 0, 1),
            replace(target, schedule=schedule),
        )
    return new_targets, found


@eqx.filter_jit
def _settings(
    model: AbstractModel, targets: Mapping[str, Target], name: str, draws: Params
) -> tuple[Array, Array]:
    """The scale and the damping of a walk, for each draw and stratum."""
    walk, wide = targets[name].walk, shape_in_functions(model, targets[name])

    def at(drawn: Params) -> tuple[Array, Array]:
        p, shape = place(model, targets, drawn).constants(), drawn[name].shape[1:]
        damping = walk.damping(p) if walk.damping else jnp.zeros(())
        return broadcast(walk.scale(p), shape, wide), broadcast(damping, shape, wide)

    return jax.vmap(at)(draws)
