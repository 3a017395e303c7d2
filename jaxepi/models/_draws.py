"""Drawing many named counts in one call, which compiles and runs faster than a call for each."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._base.errors import InputError


def _stack(values: Any) -> Array:
    arrays = [jnp.asarray(each, float) for each in values]
    if shapes := [each.shape for each in arrays if each.shape]:
        raise InputError(f"A parameter has shape {shapes[0]} where one number is needed.")
    return jnp.stack(arrays)


def together(sampler: Callable[..., Array], *arguments: Mapping[str, Any]) -> dict[str, Array]:
    """One count for each name, from a method of `draw` and each of its arguments by name."""
    names = list(arguments[0])
    counts = sampler(*(_stack(each[name] for name in names) for each in arguments))
    return dict(zip(names, counts, strict=True))


def moves(
    draw: Any, people: Mapping[str, Any], chances: Mapping[str, Mapping[str, Any]]
) -> dict[tuple[str, str], Array]:
    """How many of each source go to each target, given `chances[source][target]`."""
    width = max(map(len, chances.values()))
    rows = [_stack([*row.values(), *[0] * (width - len(row))]) for row in chances.values()]
    counts = draw.multinomial(_stack(people[source] for source in chances), jnp.stack(rows))
    return {
        (source, target): counts[i, j]
        for i, (source, row) in enumerate(chances.items())
        for j, target in enumerate(row)
    }
