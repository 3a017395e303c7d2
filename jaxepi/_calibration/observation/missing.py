"""Keeping missing observations out of a density and its derivatives.

Masking the result is not enough: in reverse mode, 0 times a NaN derivative is still NaN. A missing
row often has one, because its number tested is NaN or 0.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from jaxepi._numerics.jaxpr import Operation, Program, Traced, is_real

# Elementwise operations whose derivative can be infinite or NaN.
_SINGULAR = frozenset(
    {"mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1"}
    | {"log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "erfc", "erf_inv", "lgamma"}
    | {"max", "min", "abs"}
)
_VALIDATION = threading.Lock()  # numpyro's switch is shared by all threads.


def unvalidated(build: Callable[[], Any]) -> Any:
    """A distribution built without numpyro's check of its arguments."""
    with _VALIDATION, numpyro.validation_enabled(False):
        return build()


def checking_support(distribution: Any) -> Any:
    """Restore, in place, the check of values that numpyro drops when it rebuilds a pytree."""
    if isinstance(distribution, dist.Distribution):
        if vars(distribution).get("_validate_args", True) is None:
            del distribution._validate_args
        checking_support(list(vars(distribution).values()))
    elif isinstance(distribution, list | tuple):
        for each in distribution:
            checking_support(each)
    return distribution


def is_entrywise(distribution: dist.Distribution) -> bool:
    """Whether every array in a distribution broadcasts to its values, entry for entry."""
    mixtures = dist.MixtureGeneral | dist.MixtureSameFamily
    return not (distribution.event_shape or isinstance(distribution, mixtures)) and all(
        _fits(jnp.shape(leaf), distribution.batch_shape) for leaf in jax.tree.leaves(distribution)
    )


def detached(distribution: dist.Distribution, missing: Array) -> dist.Distribution:
    """The same distribution, through which no derivative passes where the values are missing."""
    entrywise, rows = is_entrywise(distribution), missing.reshape(len(missing), -1).all(1)

    def is_part(node: Any) -> bool:
        """Whether this is a distribution of the same values inside it, as in a mixture."""
        inner = node is not distribution and isinstance(node, dist.Distribution)
        return inner and not node.event_shape and node.batch_shape == missing.shape

    def detach(leaf: Any) -> Any:
        if is_part(leaf):
            return detached(leaf, missing)
        # A beta-binomial also holds a Dirichlet, which has one more dimension.
        beta = isinstance(distribution, dist.BetaBinomial | dist.BetaNegativeBinomial)
        if entrywise or (beta and _fits(jnp.shape(leaf), missing.shape)):
            return _detach(leaf, missing)
        by_time = distribution.batch_shape and jnp.ndim(leaf) > 1 and len(leaf) == len(rows)
        return _detach(leaf, rows.reshape(-1, *[1] * (leaf.ndim - 1))) if by_time else leaf

    return jax.tree.map(detach, distribution, is_leaf=is_part)


def with_finite_derivatives(build: Callable[[], Any], missing: Array) -> Any:
    """`build()`, with each operation's derivative cut where it is missing and also not finite.

    Finite ones stay, since the distribution of one observation may read the rows of others.
    """
    traced = Traced.of(build)
    program = Program(traced)
    results = program.run(traced.consts, partial(_apply, program, missing))
    return jax.tree.unflatten(traced.structure, results)


def has_marginals(distribution: dist.Distribution) -> bool:
    """Whether a multivariate distribution can score some of its entries without the others."""
    return isinstance(distribution, dist.Independent | dist.MultivariateNormal)


def marginal(distribution: dist.Distribution, missing: Array) -> dist.Distribution:
    """A multivariate normal whose missing entries are independent, with a density of 1 at 0."""
    apart = missing[..., None] | missing[..., None, :]
    unit = jnp.eye(missing.shape[-1]) / (2 * np.pi)
    covariance = jnp.where(apart, unit, distribution.covariance_matrix)  # type: ignore[attr-defined]
    return dist.MultivariateNormal(jnp.where(missing, 0, distribution.mean), covariance)


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(own in (1, size) for own, size in pairs)


def _detach(value: Any, where: Array) -> Any:
    return jnp.where(where, jax.lax.stop_gradient(value), value) if is_real(value) else value


def _apply(program: Program, missing: Array, operation: Operation, operands: list[Any]) -> Any:
    shapes = [program.avals[each].shape for each in operation.results]
    # Such as logit and xlogy, which bring their own derivatives.
    custom = operation.name == "custom_jvp_call" and len(shapes) == 1
    custom = custom and all(jnp.shape(each) == shapes[0] for each in operands)
    if not (operation.name in _SINGULAR or custom) or shapes[0][:1] != missing.shape[:1]:
        return operation.apply(*operands)
    real = [index for index, each in enumerate(operands) if is_real(each)]
    if not real or not program.is_real(operation.results[0]):
        return operation.apply(*operands)
    if shapes[0] != missing.shape:  # An array over the times alone, or over other strata.
        missing = missing.reshape(len(missing), -1).all(1).reshape(-1, *[1] * (len(shapes[0]) - 1))

    def of_reals(*values: Array) -> Array:
        given = dict(zip(real, values, strict=True))
        found = operation.apply(*(given.get(index, each) for index, each in enumerate(operands)))
        return found[0] if custom else found

    fixed = [jax.lax.stop_gradient(jnp.asarray(operands[index])) for index in real]
    value, slope = jax.jvp(of_reals, fixed, [jnp.ones_like(each) for each in fixed])
    cut = missing & ~jnp.isfinite(value + slope)
    return [of_reals(*(_detach(operands[index], cut) for index in real))]
