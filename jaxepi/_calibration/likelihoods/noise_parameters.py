"""Parameters that set only the size of process noise, which a deterministic path cannot show."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError
from jaxepi._calibration.likelihoods.likelihood import Likelihood, PathLikelihood
from jaxepi._calibration.observation.data import Data
from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.calendar import undated
from jaxepi._declaration.expectation import Probe
from jaxepi._declaration.parts import parts
from jaxepi._declaration.system import State
from jaxepi._engines.request import recorded_shapes
from jaxepi._numerics.jaxpr import Traced
from jaxepi._numerics.tracing import is_traced


def refuse_noise_parameters(
    model: AbstractModel, data: Data, likelihood: Likelihood, names: Iterable[str]
) -> None:
    """Refuse to estimate such a parameter under a likelihood without process noise."""
    if not isinstance(likelihood, PathLikelihood):
        return
    model = undated(model)
    noisy = isinstance(model, Model) and bool(model.noises)
    model = model._without_noise() if noisy else model  # type: ignore[attr-defined]
    if not (noisy or model.abstractly(lambda t, state, p: _drawing(model, t, state)[0])):
        return
    if unmoved := _not_in_means(model, data, list(names)):
        remedy = "" if isinstance(model, StepModel) else "likelihood=LinearNoise(), or "
        raise InputError(
            f"Nothing reads {unmoved[0]!r} but the process noise, and "
            f"{type(likelihood.engine).__name__}() takes the mean of that, so the data can say "
            f"nothing of it. Use {remedy}method=IF2(filter) or PMMH(filter); or leave it fixed."
        )


def _drawing(model: AbstractModel, t: Array, state: State) -> tuple[list[tuple[Array, Array]], Any]:
    """The moments of the normal and gamma draws, and the results of the functions that draw."""
    p, draw = model.at(t), Probe()
    step = model.advance(t, state, p, draw) if isinstance(model, StepModel) else None
    return draw.moments, (model.initial_state(p, draw), step)


def _others(model: AbstractModel, data: Data, t: Array, state: State) -> Any:
    """The results of the model's other functions, and of the series'."""
    p, shapes = model.at(t), recorded_shapes(model, data.record)
    path = {name: jnp.ones((len(data.grid), *shape)) for name, shape in shapes.items()}
    own = (part for n, part in parts(model).items() if n not in ("the initial state", "the step"))
    terms = [each.log_density(model, each.expected(path, model)) for each in data.series]
    return terms, [part(model, t, state, p) for part in own]


def _not_in_means(model: AbstractModel, data: Data, names: Sequence[str]) -> list[str]:
    """The parameters that change nothing but the variances of draws, if those."""

    def scaled(factors: list[Array], t: Array, state: State) -> Any:
        changed = {
            name: jax.tree.map(factor.__mul__, model.parameters[name])
            for name, factor in zip(names, factors, strict=True)
        }
        own = model._with(parameters={**model.parameters, **changed})
        moments, results = _drawing(own, t, state)
        counts.append(2 * len(moments))
        return moments, results, _others(own, data, t, state)

    # A time and a state at which nothing is likely to vanish.
    rng, counts = np.random.default_rng(0), list[int]()
    shapes = model.abstractly(lambda t, state, p: state)
    state = jax.tree.map(lambda each: rng.uniform(1, 2, each.shape).astype(each.dtype), shapes)
    given = [np.ones(()) for _ in names], np.array(1.37), state
    traced = Traced.of(scaled, *given)
    program, arguments = traced.program(), [*traced.consts, *jax.tree.leaves(given)]
    moments, results = program.outputs[: counts[0]], program.outputs[counts[0] :]

    def cancels(index: int, reached: set[int]) -> bool:
        """As in a gamma draw of shape 1 / v and scale v."""
        pairs = [
            pair for pair in zip(moments[::2], moments[1::2], strict=True) if pair[0] in reached
        ]
        if not all(variance in reached for _, variance in pairs):
            return False
        wanted, other = [value for pair in pairs for value in pair], list(arguments)
        other[len(traced.consts) + index] = np.array(0.9)
        a, b = (program.run(each, lambda o, x: o.apply(*x), wanted) for each in (arguments, other))
        if is_traced(a):
            return False
        same = [np.allclose(x, y, 1e-5, 0) for x, y in zip(a, b, strict=True)]
        return all(same[::2]) and not any(same[1::2]) and all(np.isfinite(x).all() for x in a)

    reaches = (program.downstream([value]) for value in program.inputs[: len(names)])
    return [
        name
        for index, (name, reached) in enumerate(zip(names, reaches, strict=True))
        if reached.isdisjoint(results) and cancels(index, reached)
    ]
