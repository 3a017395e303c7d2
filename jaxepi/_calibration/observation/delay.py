"""Reporting delays: the share of each earlier window's count that a report holds."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution

from jaxepi._base.checks import positive
from jaxepi._base.errors import InputError
from jaxepi._calibration.observation.options import as_option, is_fitted
from jaxepi._calibration.observation.sizes import rounded_up
from jaxepi._declaration.labels import labels_of
from jaxepi._numerics.discretisation import NODES, NODES_IF_KNOWN, ended_by, require_waiting_time
from jaxepi._numerics.tracing import is_traced

_TAIL = 1e-6  # The share of a known delay that may lie beyond the last lag.


def as_delay(delay: Any, longest: float | None, what: str) -> tuple[Any, float | None]:
    """Check the `delay` and `max_delay` of an `Observed`."""
    delay = _checked(delay, what)
    if longest is None:
        return delay, None
    if not isinstance(delay, Distribution) and not is_fitted(delay):
        raise InputError(f"{what} is not a distribution, so max_delay has nothing to cut.")
    return delay, positive(longest, f"{what}: max_delay")


def _checked(delay: Any, what: str) -> Any:
    if isinstance(delay, Distribution):
        require_waiting_time(delay, what)
        if any(labels_of(leaf) is not None for leaf in jax.tree.leaves(delay)):
            raise InputError(
                f"{what} has labelled arguments. Make them parameters, which are aligned by label, "
                "and give a function of p."
            )
        return delay
    if hasattr(delay, "cdf"):
        raise InputError(f"{what} needs a numpyro distribution, such as dist.LogNormal(1.6, 0.4).")
    shares = as_option(delay, what)
    if shares is None or is_fitted(shares):
        return shares
    _require_lags(shares, what)
    if not is_traced(shares):
        totals = shares.sum(0)
        if not ((shares >= 0).all() and ((totals > 0) & (totals < 1.02)).all()):
            raise InputError(
                f"{what} must be shares by lag: none below 0, with a sum above 0 and at most 1. "
                "Divide weights by their sum."
            )
    return shares


def _require_lags(shares: Any, what: str) -> None:
    if not np.ndim(shares) or not np.size(shares):
        raise InputError(
            f"{what} must be shares by lag from 0, or a distribution. A fixed delay of two windows "
            "is [0, 0, 1]."
        )


def _even_shares(reported: Any, window: float, lags: int, longest: float | None) -> Array:
    """The shares by lag for windows of one length. `reported` is `ended_by`, for one delay."""
    lags = lags if longest is None else lags_within(longest, window)
    most = np.inf if longest is None or is_whole_windows(longest, window) else longest
    below = reported(window * np.arange(lags), np.full(lags, window), most)
    xp = jnp if is_traced(below) else np
    shares = xp.maximum(xp.diff(below, axis=0, prepend=0), 0)
    return shares if longest is None else shares / below[-1]


def _uneven_shares(reported: Any, spans: Any, longest: float | None) -> Array:
    """The shares by row and lag, given the `spans` of `spans_of`."""
    most = np.inf if longest is None else longest
    below = reported(spans[..., :2], spans[..., 2:], most)
    shares = (jnp if is_traced(below) else np).maximum(below[:, :, 0] - below[:, :, 1], 0)
    return shares if longest is None else shares / reported(np.full(1, most), np.zeros(1), most)[0]


def is_whole_windows(longest: float, window: float) -> bool:
    """Whether the longest delay is itself a lag. Then the lags are cut, as EpiNow2 cuts them."""
    return math.isclose(longest / window, round(longest / window), rel_tol=1e-9)


def lags_within(longest: float, window: float) -> int:
    """How many windows, counting its own, a report can draw on if no delay is longer."""
    return math.ceil(longest / window * (1 - 1e-9)) + 1


def spans_of(edges: Float[np.ndarray, "time edge"]) -> Float[np.ndarray, "time lag 3"]:
    """By row and lag: from the end of that window to the row's end and opening; and its length."""
    ends = edges[:, :-1]
    return np.stack([edges[:, :1] - ends, edges[:, 1:2] - ends, -np.diff(edges)], -1)


def _on_host(delay: Distribution, after: np.ndarray, length: np.ndarray, most: float) -> Any:
    """`ended_by`, at a few sizes so that other data compile nothing."""
    flat = (np.broadcast_to(each, after.shape).ravel() for each in (after, length))
    padded = (np.resize(each, rounded_up(max(after.size, 80))) for each in flat)
    with jax.ensure_compile_time_eval():
        found = ended_by(delay, *padded, np.float64(most), NODES_IF_KNOWN)
    if not is_traced(found):
        found = np.asarray(found, float)
        if np.isnan(found).any():
            raise InputError("The delay's cdf is NaN. Check its arguments, or give shares by lag.")
    return found[: after.size].reshape(*after.shape, *found.shape[1:])


def lags_needed(delay: Any, longest: float | None, shortest_window: float, most: int) -> int:
    """How many lags a delay needs. One with no known end goes back `most`, to the start."""
    if not isinstance(delay, Distribution) and not is_fitted(delay):
        return len(delay)
    if longest is not None:
        return lags_within(longest, shortest_window)
    if is_fitted(delay) or is_traced(jax.tree.leaves(delay)):
        return most
    below = _on_host(delay, shortest_window * np.arange(most), np.zeros(()), np.inf)
    return min(int((below < 1 - _TAIL).reshape(most, -1).any(1).sum()) + 1, most)


def known_shares(
    delay: Any, longest: float | None, window: float | None, edges: np.ndarray
) -> Float[Array, "time lag ..."]:
    """The shares of a delay that is not fitted. One row stands for all where they are alike."""
    if not isinstance(delay, Distribution):
        return delay[None]
    reported = partial(_on_host, delay)

    if window is None:
        return _uneven_shares(reported, spans_of(edges), longest)
    return _even_shares(reported, window, edges.shape[1] - 1, longest)[None]


class FittedDelay(eqx.Module):
    """A delay that depends on the parameters.

    Attributes:
        option: A name or a function of `p`.
        window: The length of every window, or None if they differ.
        longest: The `max_delay`.
    """

    option: Any
    window: float | None = eqx.field(static=True)
    longest: float | None = eqx.field(static=True)

    def checked(self, delay: Any) -> Any:
        """The value of the option, as shares by lag or a distribution."""
        if isinstance(delay, Distribution):
            require_waiting_time(delay, "The delay")
            return delay
        _require_lags(delay, "The delay")
        if self.longest is not None:
            raise InputError("max_delay cuts a distribution, but the delay gives shares by lag.")
        return jnp.asarray(delay, float)

    def weights(
        self, delay: Any, lags: ArrayLike, spans: Array | None
    ) -> Float[Array, "time width ..."]:
        """The share of each of these lags, given the value of the option."""
        delay = self.checked(delay)
        if not isinstance(delay, Distribution):
            shares = jnp.where(delay < 0, jnp.nan, delay)
            return jnp.concatenate([shares, 0 * shares[:1]])[jnp.minimum(lags, len(shares))]
        reported = partial(ended_by, delay, nodes=NODES)
        if self.window is None:
            return _uneven_shares(reported, spans, self.longest)
        return _even_shares(reported, self.window, np.shape(lags)[1], self.longest)[lags]
