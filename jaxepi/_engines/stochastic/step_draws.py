"""The `draw` that samples, for a `StepModel`'s step and for a random initial state."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from jaxepi import _random
from jaxepi._base.errors import InputError
from jaxepi._engines.core.failure import Failure, cause

_FAILED = "Draw {index} (counting from 1) at t = {time} is a "
_TRIALS = "n must be a whole number from 0 to 2^53 (2^24 in float32), and "
_GUARD = " Check the parameters, and guard any division by an empty group."
BAD_BINOMIAL = cause(
    f"{_FAILED}binomial with impossible arguments: {_TRIALS}the probability in [0, 1].{_GUARD}"
)
BAD_MULTINOMIAL = cause(
    f"{_FAILED}multinomial with impossible arguments: {_TRIALS}the probabilities must not be "
    f"negative or sum to more than 1.{_GUARD}"
)
BAD_POISSON = cause(
    f"{_FAILED}Poisson count with an impossible mean: it must be 0 or more, and well below 2^53 "
    f"(2^24 in float32).{_GUARD}"
)
BAD_NORMAL = cause(
    f"{_FAILED}normal with impossible arguments: the mean must be finite, and the sd finite and "
    f"not negative.{_GUARD}"
)
BAD_GAMMA = cause(
    f"{_FAILED}gamma with impossible arguments: the shape and the scale must be finite and not "
    f"negative.{_GUARD}"
)


def _normal(stream: _random.Stream, *arguments: ArrayLike) -> Array:
    mean, sd = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in arguments))
    drawn = mean + sd * _random.normal(stream, mean.shape)
    return jnp.where((sd >= 0) & jnp.isfinite(drawn), drawn, jnp.nan)


def _gamma(stream: _random.Stream, *arguments: ArrayLike) -> Array:
    shape, scale = jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in arguments))
    drawn = scale * _random.gamma(stream, shape)
    return jnp.where((scale >= 0) & jnp.isfinite(drawn), drawn, jnp.nan)


class Draws:
    """Gives each call its own stream, by the order of the calls. It serves for one step only."""

    def __init__(self, stream: _random.Stream) -> None:
        self._made: list[tuple[int, Array]] = []
        self.size = 0  # The counts drawn so far.
        self._stream = stream
        self._trace = get_opaque_trace_state()

    def binomial(self, n: ArrayLike, probability: ArrayLike) -> Array:
        """Successes among `n` trials; the arguments broadcast."""
        return self._draw(BAD_BINOMIAL, _random.binomial, n, probability)

    def multinomial(self, n: ArrayLike, probabilities: ArrayLike) -> Array:
        """Counts for each outcome along the last axis; the probabilities sum to at most 1."""
        return self._draw(BAD_MULTINOMIAL, _random.multinomial, n, probabilities)

    def poisson(self, mean: ArrayLike) -> Array:
        """A count with the given mean."""
        return self._draw(BAD_POISSON, _random.poisson, mean)

    def normal(self, mean: ArrayLike, sd: ArrayLike) -> Array:
        """A normal draw; the arguments broadcast."""
        return self._draw(BAD_NORMAL, _normal, mean, sd)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> Array:
        """A gamma draw, of mean `shape * scale`; the arguments broadcast."""
        return self._draw(BAD_GAMMA, _gamma, shape, scale)

    def _draw(self, code: int, sampler: Callable[..., Array], *arguments: ArrayLike) -> Array:
        # A body that JAX traces once would use one stream on every pass, and so repeat its numbers.
        if get_opaque_trace_state() != self._trace:
            raise InputError(
                "draw cannot be used inside jax.vmap, jax.jit, or a JAX loop or cond. Draw for "
                "whole arrays at once, or in a Python loop, and choose with jnp.where."
            )
        counts = sampler(self._stream.site(len(self._made)), *arguments)
        # A multinomial fails by whole rows, so one outcome speaks for all.
        checked = counts[..., :1] if code == BAD_MULTINOMIAL else counts
        self._made.append((code, jnp.isnan(checked).any()))
        self.size += counts.size
        return counts

    def failure(self, t: ArrayLike) -> Failure:
        """The first draw that was impossible, if any."""
        code = index = jnp.zeros((), jnp.int32)
        for number, (reason, bad) in reversed(list(enumerate(self._made, 1))):
            code, index = jnp.where(bad, reason, code), jnp.where(bad, number, index)
        return Failure.when(code != 0, code, time=t, index=index)
