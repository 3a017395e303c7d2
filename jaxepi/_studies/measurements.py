"""One of a study's series, once it has been read: its numbers, and its observation model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

import jaxepi
from jaxepi._calibration import Observed
from jaxepi._calibration.observation.link_normal import IDENTITY, LINKS, Link
from jaxepi._declaration.labels import stratum_label
from jaxepi._numerics.types import Params
from jaxepi._studies.schema import Series

_FAMILIES: dict[str, Callable[..., dist.Distribution]] = {
    "Poisson": lambda mean: dist.Poisson(mean),
    "NegativeBinomial": lambda mean, spread: dist.NegativeBinomial2(mean, 1 / spread),
    "Binomial": lambda mean, trials: dist.Binomial(trials, mean),
    "Exact": lambda mean: dist.Delta(mean),
}
_LINKED = {family.__name__: family for family in LINKS}
_FEW_ROWS = 256


@dataclass(frozen=True)
class Measurements:
    """One series in the model's units, without the times at which it has no value.

    Attributes:
        terms: The family's arguments: numbers, arrays with an entry for each time, or names in `p`.
        window: One length, an array with one for each time, or "month".
        options: The arguments of `Observed` that say how reports are delayed or correlated.
    """

    section: Series
    label: str
    times: np.ndarray
    values: np.ndarray
    terms: dict[str, Any]
    window: Any = 1.0
    options: Mapping[str, Any] = field(default_factory=dict)

    def rows(self, keep: np.ndarray) -> "Measurements":
        """The part of the series where `keep` is true."""
        terms = {n: v[keep] if np.ndim(v) else v for n, v in self.terms.items()}
        window = self.window[keep] if np.ndim(self.window) else self.window
        times, values = self.times[keep], self.values[keep]
        return replace(self, times=times, values=values, terms=terms, window=window)

    def until(self, origin: float) -> "Measurements":
        """The series with no later row for a forecast from this origin to take its terms from."""
        return self.rows(self.times <= max(origin + 1e-9 * (1 + abs(origin)), self.times.min()))

    def observed(self) -> Observed:
        by_row = any(map(np.ndim, self.terms.values()))
        by_time = by_row and len(set(self.times)) == len(self.times)
        return Observed(
            self.section.name,
            self.times,
            self.values,
            _observation_model(self.section.family, self.terms, self.times if by_time else None),
            self.window,
            stratum=self.section.stratum,
            total=self.section.total,
            label=self.label,
            cumulative=False,  # The study has been checked, and warned in its own terms.
            **self.options,
        )

    def split(self, axes: Mapping[str, Sequence[Any]]) -> Iterator["Measurements"]:
        """A series for each stratum of these axes, so that `total` sums only over the others."""
        for at in np.ndindex(self.values.shape[1:]):
            chosen = {axis: own[i] for (axis, own), i in zip(axes.items(), at, strict=True)}
            stratum = (self.section.stratum or {}) | chosen
            part = replace(
                self,
                section=self.section.model_copy(update={"stratum": stratum}),
                label=f"{self.label} ({stratum_label('', chosen, 'named')})",
                values=self.values[:, *at],
                terms={n: v[:, *at] if np.ndim(v) else v for n, v in self.terms.items()},
            )
            if not np.isnan(part.values).all():
                yield part.rows(~np.isnan(part.values))


def _rounded_normal(mean: Array, reporting: Array, spread: Array) -> dist.Distribution:
    """Binomial under-reporting with overdispersion, as in He, Ionides and King."""
    variance = mean * (1 - reporting + spread**2 * mean)
    # The inner choice keeps the gradient finite at 0. A negative variance stays undefined.
    sd = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return jaxepi.RoundedNormal(mean, sd)


def _located(
    link: Link,
    mean: Array,
    spread: Array,
    bias: Array | None = None,
    extra_spread: Array | None = None,
    rounding: float | None = None,
) -> tuple[Array, Array]:
    """The centre and the sd on the link's scale, where independent errors' variances add."""
    centre = link.forward(mean) if bias is None else link.forward(mean) + bias
    others = [] if extra_spread is None else [extra_spread]
    if rounding is not None:
        # Within a step of a limit the delta method fails, and would excuse any error.
        ends = (link.forward(end) for end in (link.low + rounding, link.high - rounding))
        others.append(rounding / 12**0.5 * jnp.exp(-link.log_slope(jnp.clip(centre, *ends))))
    return centre, jnp.sqrt(sum(each**2 for each in (spread, *others))) if others else spread


def _observation_model(family: str, terms: Mapping[str, Any], times: np.ndarray | None) -> Any:
    """With `times`, a term that varies by row is looked up, and holds on into a forecast."""

    def by_position(mean: Array, p: Params, rows: Any = slice(None)) -> dist.Distribution:
        found = {n: p[v] if isinstance(v, str) else v for n, v in terms.items()}
        if times is not None:
            found |= {n: jnp.asarray(v)[rows] for n, v in terms.items() if np.ndim(v)}
        reporting = found.pop("reporting", 1.0)
        if family == "RoundedNormal":
            return _rounded_normal(mean * reporting, reporting, **found)
        if family == "StudentT":
            return dist.StudentT(found.pop("df"), *_located(IDENTITY, mean * reporting, **found))
        if (linked := _LINKED.get(family)) is not None:
            return linked(*_located(LINKS[linked], mean * reporting, **found))
        return _FAMILIES[family](mean * reporting, **found)

    if times is None:
        return by_position
    order = np.argsort(times)
    # Each row holds from just before its time, which allows for rounding.
    begins = times[order][1:] - 1e-3 * np.diff(times[order])

    def by_time(mean: Array, p: Params, t: Array) -> dist.Distribution:
        if len(begins) > _FEW_ROWS:
            passed = jnp.searchsorted(begins, t.ravel())
        else:  # With no loop, a saved fit can hold the function.
            passed = (t.reshape(t.shape[0], 1) > begins).sum(1)
        return by_position(mean, p, jnp.asarray(order)[passed])

    return by_time
