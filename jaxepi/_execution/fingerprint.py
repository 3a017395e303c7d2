"""Checksums that tell whether two processes, or two runs, ask for the same computation."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxepi._declaration import AbstractModel, Model, StepModel, triggers
from jaxepi._declaration.expectation import Expectation
from jaxepi._numerics.types import PyTree

_PORTABLE = ContextVar("portable", default=False)


@contextlib.contextmanager
def portable() -> Iterator[None]:
    """Know code by its results. That is a weaker check, but it outlasts an upgrade."""
    token = _PORTABLE.set(True)
    try:
        yield
    finally:
        _PORTABLE.reset(token)


def of_values(tree: PyTree) -> str:
    """A checksum of the numbers and text in a pytree, and of where in it they are."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        content = b"" if array.dtype == object else array.tobytes()
        digest.update(f"{jax.tree_util.keystr(path)}{array.dtype}{array.shape}".encode() + content)
    return digest.hexdigest()[:32]


def of_settings(settings: Any) -> str:
    """A checksum of a method, with its static fields."""
    text = re.sub(r" at 0x[0-9a-f]+", "", eqx.tree_pformat(settings, width=10_000))
    return of_values((text, jax.tree.leaves(settings)))


def of_code(function: Callable[..., Any], *inputs: PyTree) -> str:
    """A checksum of what a function computes from inputs like these, whatever their numbers.

    It is taken of the traced program. So it sees a number changed in a closure or a global, and
    ignores comments, layout and the names of variables.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    def program(arrays: PyTree) -> PyTree:
        return function(*eqx.combine(arrays, rest))

    if _PORTABLE.get():
        with np.errstate(all="ignore"):  # Single precision hides the compiler's rounding.
            results = [np.float32(each) for each in jax.tree.leaves(jax.jit(program)(arrays))]
        return of_values([np.nan_to_num(each) + np.float32(0) for each in results])
    traced = jax.jit(program).trace(arrays)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return of_values((text, list(traced.jaxpr.consts)))


def of_model(model: AbstractModel) -> str:
    """A checksum of a model's names, numbers and functions."""
    model = model.stamped()
    axes = {axis: [str(label) for label in labels] for axis, labels in model.axes.items()}
    calendar, step = model.calendar, getattr(model, "dt", None)
    kinds = {name: type(each).__name__ for name, each in sorted(model.parameters.items())}
    names = (model.recordable, model.infected, axes, kinds, calendar.unit, calendar.origin, step)
    return of_values((repr(names), model, of_code(behaviour, model, np.array(0.37))))


def behaviour(model: AbstractModel, t: ArrayLike) -> PyTree:
    """Call every function of a model, for `of_code` to trace."""
    draw, p = _RecordedDraws(), model.at(t)
    state = model.initial_state(p, draw)
    found: list[Any] = [state, model.schedules(), model.impulse_times()]
    # Nobody's rate is hidden by an empty compartment.
    state = state | {name: state[name] + 7.0 + i for i, name in enumerate(model.compartments)}
    found += [float(each.at_start) for each in triggers.conditions(model)]
    state = triggers.all_fired(model, t, state, p)
    found += [model.output(name, t, state, p) for name in model.outputs]
    found += [model.jump(index, t, state, p) for index in range(len(model.impulses))]
    found += triggers.levels(model, t, state, p)
    if isinstance(model, StepModel):
        found.append(model.advance(t, state, p, draw))
    if isinstance(model, Model):
        found += [model.intensities(t, state, p), model.drift(t, state, p)]
        found.append(model.noise_sds(t, state, p))
    return jax.tree.leaves(found), draw.seen


class _RecordedDraws:
    """Draws that give their means and note their distributions, as two may share a mean."""

    def __init__(self) -> None:
        self.seen: list[Any] = []

    def __getattr__(self, family: str) -> Callable[..., Any]:
        mean = getattr(Expectation(), family)

        def draw(*args: Any, **named: Any) -> Any:
            self.seen.append((np.frombuffer(family.encode(), np.uint8), args, named))
            return mean(*args, **named)

        return draw
