"""What flow models and step models share: strata, parameters, initial state, outputs, impulses."""

import abc
import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import MAX_STATES
from jaxepi._base.views import view
from jaxepi._declaration.calendar import Calendar, Dates
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.flows import Axes, strata
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.inputs import as_axes, as_impulses, as_initial, as_outputs, as_parameters
from jaxepi._declaration.names import Names, blame
from jaxepi._declaration.schedules import Schedule
from jaxepi._declaration.values import (
    Frozen,
    Function,
    as_floats,
    as_mapping,
    as_names,
    evaluate,
    spread,
)

State = dict[str, Array]


class AbstractModel(eqx.Module):
    """A pytree whose leaves are the parameters, the initial state and the impulses' times."""

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)
    outputs: Mapping[str, Function] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    calendar: Calendar
    parameters: dict[str, Any]
    impulses: tuple[Impulse, ...]
    # Each later layer overrides the earlier ones by name.
    initial_layers: tuple[Any, ...]
    # What a paper's theorem needs in order to certify this model, if anything.
    structure: Any = eqx.field(static=True)

    flows: eqx.AbstractVar[Any]

    def _declare(self, **given: Any) -> None:
        compartments = as_names(given["compartments"], "compartments", attributes=True)
        if not compartments:
            raise InputError("A model needs at least one compartment.")
        fields = {
            "compartments": compartments,
            "infected": as_names(given["infected"], "infected"),
            "axes": as_axes(given["axes"]),
            "outputs": as_outputs(given["outputs"]),
            "name": str(given["name"]),
            "calendar": Calendar.of(given["time_unit"], given["origin"]),
            "parameters": as_parameters(given["parameters"]),
            "impulses": as_impulses(given["impulses"]),
            "initial_layers": (as_initial(given["initial"], compartments),),
            "structure": None,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        self.require_compartments(self.infected, "infected")
        if self.size > MAX_STATES:
            raise InputError(
                f"The model has {self.size:,} states (compartments times strata), and the limit "
                f"is {MAX_STATES:,}. Merge strata, or split the model."
            )

    def _with(self, **fields: Any) -> Self:
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new

    def replace(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        initial: Any = None,
        outputs: Mapping[str, Any] | None = None,
        impulses: Sequence[Impulse] | None = None,
        time_unit: str | None = None,
        origin: Any = None,
        name: str | None = None,
    ) -> Self:
        """A changed copy, checked as a new model is.

        `parameters`, `initial` and `outputs` override or add by name; the rest replace.

        Example:
            >>> slower = je.models.sir().replace(parameters={"beta": 1.2}, origin="1978-01-22")
        """
        calendar = Calendar.of(time_unit or self.calendar.unit, origin)
        new = self.bind(None, initial)._with(
            parameters={**self.parameters, **as_parameters(parameters)},
            outputs=Frozen({**self.outputs, **as_outputs(outputs)}),
            impulses=self.impulses if impulses is None else as_impulses(impulses),
            calendar=Calendar(calendar.unit, self.calendar.origin) if origin is None else calendar,
            name=name or self.name,
        )
        new.check()
        return new

    def plot(self) -> Any:
        """A matplotlib figure of the compartments and the flows between them."""
        return view("_plots.diagram", "plot_model")(self)

    def bind(self, params: Any = None, initial: Any = None, *, extra: bool = False) -> Self:
        """The model with `params=` and `initial=` applied; `extra` allows new parameter names."""
        for name in as_mapping(params, "params"):
            if name not in self.parameters and not extra:
                if name in self.compartments:
                    raise InputError(f"{name!r} is a compartment: set it with initial=.")
                raise unknown("parameter", name, self.parameters, "params")
        layers = self.initial_layers
        if initial is not None:
            layers = (*layers, as_initial(initial, self.compartments))
        parameters = {**self.parameters, **as_parameters(params)}
        return self._with(parameters=parameters, initial_layers=layers)

    def dated(self, start: Any = None) -> Self:
        """The model with its dates turned into times, for a run that begins at `start`."""
        calendar = self.calendar.starting(start)
        parameters, impulses = calendar.convert((self.parameters, self.impulses))
        parameters = {name: parameters[name] for name in self.parameters}
        return self._with(calendar=calendar, parameters=parameters, impulses=impulses)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return strata(self.axes)

    @property
    def size(self) -> int:
        """The number of states: compartments times strata."""
        return len(self.compartments) * math.prod(self.shape)

    @property
    def recordable(self) -> tuple[str, ...]:
        """Every name that a run can record."""
        return (*self.compartments, *self.outputs, *self.flows)

    @property
    def initial(self) -> State:
        """The initial state, by compartment, for a run that starts at time 0."""
        return self.initial_state(self.at(0.0))

    def require_compartments(self, names: Iterable[str], where: str) -> None:
        """Refuse any name that is not a compartment."""
        for name in names:
            if name not in self.compartments:
                raise unknown("compartment", name, self.compartments, where)

    def constants(self) -> Names:
        """The parameters that do not change with time."""
        values = {n: v for n, v in self.parameters.items() if not isinstance(v, Schedule)}
        return Names("parameter", jax.tree.map(jnp.asarray, values))

    def schedules(self) -> dict[str, Schedule]:
        """The time-varying parameters, in the order of their names, with arrays inside."""
        found = {}
        for name, value in sorted(self.parameters.items()):
            if isinstance(value, Schedule):
                with blame(f"parameter {name!r}, whose functions see constant parameters only"):
                    found[name] = self.calendar.convert(value.resolve(self.constants()))
        return found

    def impulse_times(self) -> list[Array]:
        """The times of each impulse."""
        found = []
        for index, impulse in enumerate(self.impulses):
            with blame(f"the times of impulse {index}, which see constant parameters only"):
                times = self.calendar.convert(evaluate(impulse.times, self.constants()))
                found.append(jnp.ravel(as_floats(times, "The result")))
        return found

    def given(self, varying: Mapping[str, Array]) -> Names:
        """The `p` that users' functions see, when the time-varying parameters have these values."""
        return Names("parameter", {**self.constants()._values, **varying})

    def at(self, t: ArrayLike) -> Names:
        """The `p` that users' functions see at a time."""
        return self.given({name: each.at(t) for name, each in self.schedules().items()})

    def view(self, state: Mapping[str, Array]) -> Names:
        """The `x` that users' functions see."""
        return Names("compartment", state)

    def initial_state(self, p: Names, draw: Any = None) -> State:
        """The compartments at the start; random ones take their means unless `draw` is given."""
        state: dict[str, Any] = dict.fromkeys(self.compartments, 0.0)
        with blame("the initial state"):
            for layer in self.initial_layers:
                given = layer(p, draw or Expectation())
                self.require_compartments(given, "the initial state")
                state.update(given)
            return {n: spread(v, self.shape, f"Compartment {n!r}") for n, v in state.items()}

    def output(self, name: str, t: ArrayLike, state: Mapping[str, Array], p: Names) -> Array:
        """The value of a declared output."""
        with blame(f"output {name!r}"):
            return jnp.asarray(as_floats(self.outputs[name](t, self.view(state), p), "The value"))

    def jump(self, index: int, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """What an impulse adds to the compartments that it names."""
        with blame(where := f"impulse {index}"):
            amounts = as_mapping(self.impulses[index].change(t, self.view(state), p), "The change")
            self.require_compartments(amounts, where)
            return {n: spread(v, self.shape, f"The change in {n!r}") for n, v in amounts.items()}

    def pack(self, state: Mapping[str, Array]) -> Float[Array, " state"]:
        """The compartments as one vector: compartment by compartment, strata in C order."""
        return jnp.stack([state[name] for name in self.compartments]).ravel()

    def unpack(self, vector: Float[Array, " state"]) -> State:
        """Undo `pack`."""
        return dict(zip(self.compartments, vector.reshape(-1, *self.shape), strict=True))

    def stratum(self, index: int) -> str:
        """A stratum's labels, such as "patch=north, age=0-4", from its flat index."""
        where = np.unravel_index(index, self.shape)
        pairs = zip(self.axes.items(), where, strict=True)
        return ", ".join(f"{axis}={labels[i]}" for (axis, labels), i in pairs)

    def state_names(self) -> list[str]:
        """A name for each entry of `pack`, such as "I[patch=north]"."""
        if not self.axes:
            return list(self.compartments)
        places = [self.stratum(i) for i in range(math.prod(self.shape))]
        return [f"{name}[{place}]" for name in self.compartments for place in places]

    @abc.abstractmethod
    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each flow's counts."""

    @abc.abstractmethod
    def exercise(self, t: Array, state: State, p: Names) -> Any:
        """Call the functions that move the state, so that their mistakes show."""

    def check(self) -> None:
        """Trace every function once, without computing, to find wrong names and shapes now."""
        names = self.recordable
        for index, name in enumerate(names):
            if name in names[:index]:
                raise InputError(
                    f"{name!r} names two things. Compartments, flows and outputs are all read "
                    "from a result by name, so their names must differ."
                )

        def trace() -> None:
            model = jax.tree.map(_undate, self, is_leaf=lambda leaf: isinstance(leaf, Dates))
            t = jnp.zeros(())
            p = model.at(t)
            state = model.initial_state(p)
            model.exercise(t, state, p)
            model.impulse_times()
            for name in model.outputs:
                model.output(name, t, state, p)
            for index in range(len(model.impulses)):
                model.jump(index, t, state, p)

        jax.eval_shape(trace)


def _undate(leaf: Any) -> Any:
    return leaf.days if isinstance(leaf, Dates) else leaf
