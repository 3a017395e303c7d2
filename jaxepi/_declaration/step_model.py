"""A model in discrete time, declared by one step."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._declaration.alignment import Aligning, Axes, aligned, spread
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.names import Names, error_context
from jaxepi._declaration.parts import Part
from jaxepi._declaration.system import AbstractModel, State
from jaxepi._declaration.triggers import Trigger, before_start, in_force, initial_memory, is_memory
from jaxepi._declaration.values import Frozen, Function, as_mapping, as_names, evaluate
from jaxepi._numerics.types import Params, Time


class StepModel(AbstractModel):
    """A model in discrete time. `ChainBinomial()` samples it and `MeanField()` takes its means.

    Args:
        compartments: Their names, if all have every axis; or a dict of each one's own axes.
        parameters: Default values by name, as for `Model`.
        initial: People at the start, by compartment; or a function of `p` that gives them; or a
            function of `(p, draw)` for a random start.
        step: A function of `(t, x, p, draw)` that returns a dict with the next value of every
            compartment and history, and this step's count of every flow. `t` is the time at
            which the step begins. `draw` has `binomial(n, probability)`, `poisson(mean)`,
            `normal(mean, sd)`, `gamma(shape, scale)` and `multinomial(n, probabilities)`, whose
            outcomes lie along the last axis and may sum to less than 1.
        dt: The length of a step.
        history: Other state that the step carries and reads as `x.name`: initial values of any
            shape, or functions of `p`.
        flows: The names of the counts that the step reports.
        infections: For each flow of new infections, the compartment that they join; needed for R0.
        infected: The infected compartments.
        axes: As for `Model`, like `outputs`, `impulses`, `time_unit`, `origin`, `name` and
            `descriptions`.

    Example:
        >>> def step(t, x, p, draw):
        ...     cases = draw.binomial(x.S, 1 - (1 - p.risk) ** x.I)
        ...     return {"S": x.S - cases, "I": cases, "cases": cases}
        >>> reed_frost = je.StepModel(
        ...     ["S", "I"], {"risk": 0.02}, {"S": 99, "I": 1}, step, flows=["cases"]
        ... )
    """

    step: Function
    dt: float = eqx.field(static=True)
    history: dict[str, Any]
    flows: tuple[str, ...] = eqx.field(static=True)
    infections: Mapping[str, str] = eqx.field(static=True)

    def __init__(
        self,
        compartments: Sequence[str] | Mapping[str, Sequence[str]],
        parameters: Params | None,
        initial: Any,
        step: Callable[..., Mapping[str, ArrayLike]],
        *,
        dt: float = 1.0,
        history: Params | None = None,
        flows: Sequence[str] = (),
        infections: Mapping[str, str] | None = None,
        infected: Sequence[str] = (),
        axes: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Callable[..., ArrayLike]] | None = None,
        impulses: Sequence[Impulse | Trigger] = (),
        time_unit: str | None = None,
        origin: Time = None,
        name: str = "model",
        descriptions: Mapping[str, str] | None = None,
    ) -> None:
        self._declare(
            compartments=compartments,
            parameters=parameters,
            initial=initial,
            infected=infected,
            axes=axes,
            outputs=outputs,
            impulses=impulses,
            time_unit=time_unit,
            origin=origin,
            name=name,
            descriptions=descriptions,
        )
        if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
            raise InputError(f"dt must be a positive number, not {dt!r}.")
        self.step, self.dt = Function(step, "t, x, p, draw", "step"), float(dt)
        carried = as_mapping(history, "history")
        self.history = {
            label: Function(carried[label], "p", f"History {label!r}")
            if callable(carried[label])
            else aligned(carried[label], self.axes, f"History {label!r}")
            for label in as_names(carried, "history", attributes=True)
        }
        self.infections = Frozen(as_mapping(infections, "infections"))
        self.flows = tuple(dict.fromkeys((*as_names(flows, "flows"), *self.infections)))
        self.require_compartments(self.infections.values(), "infections")
        if clash := set(self.history) & set(self.recordable):
            raise InputError(f"History needs names of its own, not {listing(sorted(clash))}.")
        self._complete(parameters)

    def carried(self, p: Names) -> State:
        state = {}
        for name, value in self.history.items():
            with error_context(f"history {name!r}"):
                state[name] = jnp.asarray(
                    aligned(evaluate(value, before_start(self, p)), self.axes, "The initial value")
                )
        return state | initial_memory(self, state, p)

    def advance(
        self, t: ArrayLike, state: Mapping[str, Array], p: Names, draw: Any
    ) -> tuple[State, State]:
        """One step from time `t`: the next compartments and history, and each flow's count."""
        following, counts = self._step(t, state, p, draw)
        return following, {name: count for name, (count, _) in counts.items()}

    def _step(
        self, t: ArrayLike, state: Mapping[str, Array], p: Names, draw: Any
    ) -> tuple[State, dict[str, tuple[Array, Axes]]]:
        expected = (*self.compartments, *self.history, *self.flows)
        with error_context("the step"):
            draw, p = Aligning(draw, self.axes), in_force(self, state, p)
            result = as_mapping(self.step(t, x := self.view(state), p, draw), "The result")
            for name in result:
                if name not in expected:
                    raise unknown("compartment, history or flow", name, expected, "the step")
            if missing := [name for name in expected if name not in result]:
                raise InputError(f"The step must also return {listing(missing)}.")
            following = {
                n: self.layout.entering(n, result[n], repr(n))
                if n in self.compartments
                else spread(result[n], self.axes, repr(n), jnp.shape(state[n]))
                for n in state
                if not is_memory(n)
            }
            return {**state, **following}, {
                n: self.squeezed(result[n], x, repr(n)) for n in self.flows
            }

    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = self.abstractly(lambda t, state, p: self.advance(t, state, p, Expectation())[1])
        return {name: shapes[name].shape for name in self.flows}

    def axes_of(self, name: str) -> Axes:
        if name not in self.flows or (len(self.axes) < 2 and self.layout.own_axes is None):
            return super().axes_of(name)
        found: list[Axes] = []
        self.abstractly(
            lambda t, x, p: found.append(self._step(t, x, p, Expectation())[1][name][1])
        )
        return found[0]

    def stratify(self, *args: Any, **named: Any) -> NoReturn:
        """Refuse, since a step does not say how people mix."""
        raise InputError(
            "stratify needs a Model, declared by flows. Give a StepModel axes= instead."
        )

    def dynamics(self) -> dict[str, Part]:
        return {"the step": lambda model, t, x, p: model.advance(t, x, p, Expectation())}
