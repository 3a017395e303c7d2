"""What flow models and step models share: strata, parameters, initial state, outputs, impulses."""

import abc
import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi._base.errors import InputError, unknown
from jaxepi._base.limits import MAX_STATES
from jaxepi._declaration import triggers
from jaxepi._declaration.alignment import Axes, aligned, shape_of
from jaxepi._declaration.by import By
from jaxepi._declaration.calendar import Calendar, undated
from jaxepi._declaration.checks import check
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.inputs import (
    DerivedInitial,
    as_descriptions,
    as_impulses,
    as_initial,
    as_layout,
    as_outputs,
    as_parameters,
    warn_of_repeats,
)
from jaxepi._declaration.labels import bare, stratum_labels
from jaxepi._declaration.layout import State, StateLayout
from jaxepi._declaration.names import Compartments, Names, NotConstant, error_context, overridden
from jaxepi._declaration.parts import Part, stamped_fields, static_functions
from jaxepi._declaration.placement import arranged, note_use, warn_of_held_arrays
from jaxepi._declaration.reshaping import among, placed, rearranged
from jaxepi._declaration.schedules import Piece, Schedule
from jaxepi._declaration.values import (
    Frozen,
    Function,
    as_floats,
    as_mapping,
    as_names,
    evaluate,
)
from jaxepi._declaration.watch import Watched


@functools.lru_cache(maxsize=256)
def _outlines(*key: Any) -> list[tuple[Axes, tuple[int, ...]]]:
    """Where an output's outline is kept, for all models that differ only in their numbers."""
    return []


class AbstractModel(eqx.Module):
    """A pytree whose leaves are the parameters, the initial state and the impulses' times."""

    layout: StateLayout = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    outputs: Mapping[str, Function] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    descriptions: Mapping[str, str] = eqx.field(static=True)
    # The axes of each parameter that has its own. Its value has a dimension for each of those.
    parameter_axes: Mapping[str, tuple[str, ...]] = eqx.field(static=True)
    calendar: Calendar
    parameters: dict[str, Any]
    impulses: tuple[Impulse | triggers.Trigger, ...]
    # Each later layer overrides the earlier ones by name.
    initial_layers: tuple[Any, ...]
    # What a paper's theorem needs in order to certify this model, if anything.
    structure: Any = eqx.field(static=True)

    # Makes compiled code stale when a value that the functions read from outside changes.
    watched: Watched

    flows: eqx.AbstractVar[Any]

    # Equinox would flatten the model at every call of a method, and so look at outside values.
    __getattribute__ = object.__getattribute__

    def _declare(self, **given: Any) -> None:
        layout = as_layout(given["compartments"], given["axes"])
        fields = {
            "layout": layout,
            "infected": as_names(given["infected"], "infected"),
            "outputs": as_outputs(given["outputs"]),
            "name": str(given["name"]),
            "calendar": Calendar.of(given["time_unit"], given["origin"]),
            "parameters": as_parameters(given["parameters"]),
            "impulses": as_impulses(given["impulses"]),
            "initial_layers": (as_initial(given["initial"], layout),),
            "structure": None,
            "descriptions": Frozen(as_descriptions(given["descriptions"])),
            "parameter_axes": Frozen({}),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        self.require_compartments(self.infected, "infected")
        self._require_room()
        warn_of_repeats(given["initial"], layout, self.infected)

    def _require_room(self) -> None:
        if self.size > MAX_STATES:
            raise InputError(
                f"The model has {self.size:,} states (compartments times strata), and the limit "
                f"is {MAX_STATES:,}. Merge strata, or split the model."
            )

    def _complete(self, parameters: Any) -> None:
        """End a declaration, once the functions are known that decide the parameters' shapes."""
        object.__setattr__(self, "outputs", triggers.with_switch_outputs(self))
        object.__setattr__(self, "watched", Watched(static_functions(self)))
        note_use(self)
        found = self.with_parameters(arranged(self, parameters, declared=True))
        for field in ("parameters", "parameter_axes"):
            object.__setattr__(self, field, getattr(found, field))
        self.check()
        warn_of_held_arrays(self)

    def _with(self, **fields: Any) -> Self:
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        if "parameters" in fields:
            object.__setattr__(new, "outputs", triggers.with_switch_outputs(new))
        return new

    def replace(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        initial: Any = None,
        outputs: Mapping[str, Any] | None = None,
        impulses: Sequence[Impulse | triggers.Trigger] | None = None,
        time_unit: str | None = None,
        origin: Any = None,
        name: str | None = None,
        descriptions: Mapping[str, str] | None = None,
        flows: Mapping[str, Any] | None = None,
    ) -> Self:
        """A changed copy, checked as a new model is.

        `parameters`, `initial`, `outputs`, `descriptions` and a `Model`'s `flows` override or add
        by name, and None removes a flow; the rest replace.

        Example:
            >>> slower = je.models.sir().replace(parameters={"beta": 1.2}, origin="1978-01-22")
        """
        calendar = Calendar.of(time_unit or self.calendar.unit, origin)
        new = self._with(
            initial_layers=self._layers(initial),
            outputs=Frozen({**self.outputs, **as_outputs(outputs)}),
            impulses=self.impulses if impulses is None else as_impulses(impulses),
            calendar=Calendar(calendar.unit, self.calendar.origin) if origin is None else calendar,
            name=name or self.name,
            descriptions=Frozen({**self.descriptions, **as_descriptions(descriptions)}),
        )
        new = new if flows is None else new._with_flows(as_mapping(flows, "flows"))
        new = new._with(watched=Watched(static_functions(new)))
        note_use(new)
        new = new.with_parameters(new.arranged(parameters))
        new.check()
        if outputs or impulses or flows or callable(initial):
            warn_of_held_arrays(new)
        return new

    def _with_flows(self, changes: Mapping[str, Any]) -> Self:
        raise InputError("A StepModel's flows are those that its step returns: declare a new one.")

    def plot(self) -> Any:
        """A matplotlib figure of the compartments and the flows between them."""
        from jaxepi._plots.diagram import plot_model

        return plot_model(self)

    def bind(self, params: Any = None, initial: Any = None, *, extra: bool = False) -> Self:
        """The model with `params=` and `initial=` applied; `extra` allows new parameter names."""
        note_use(self)
        if not extra:
            self.require_parameters(params)
        new = self.with_parameters(self.arranged(as_mapping(params, "params")))
        return new._with(initial_layers=self._layers(initial))

    def with_parameters(self, values: Mapping[str, Any], along: Any = None) -> Self:
        """The model with values that `arranged` gave; those that are `By` bring their axes."""
        brought = {name: each.axes for name, each in values.items() if isinstance(each, By)}
        axes = {**self.parameter_axes, **(along or {}), **brought}
        return self._with(
            parameters={**self.parameters, **{name: bare(each) for name, each in values.items()}},
            parameter_axes=Frozen(axes) if along or brought else self.parameter_axes,
        )

    def _layers(self, initial: Any) -> tuple[Any, ...]:
        new = () if initial is None else (as_initial(initial, self.layout),)
        warn_of_repeats(initial, self.layout, self.infected)
        return (*self.initial_layers, *new)

    def arranged(self, params: Any) -> dict[str, Any]:
        """Values for this model's parameters, with labelled ones in the order of its axes."""
        return arranged(self, params)

    def require_parameters(self, params: Any) -> None:
        """Refuse any name in `params=` that is not a parameter."""
        for name in as_mapping(params, "params"):
            if name not in self.parameters:
                if name in self.compartments:
                    raise InputError(f"{name!r} is a compartment: set it with initial=.")
                raise unknown("parameter", name, self.parameters, "params")

    def dated(self, start: Any = None) -> Self:
        """The model for a run that begins at `start`: stamped, and with times for its dates."""
        calendar, model = self.calendar.starting(start), self.stamped()
        parameters, impulses = calendar.convert((model.parameters, model.impulses))
        parameters = {name: parameters[name] for name in self.parameters}
        return model._with(calendar=calendar, parameters=parameters, impulses=impulses)

    def stamped(self) -> Self:
        """The model for one run, with one look at the outside values that its functions read."""
        return self._with(**stamped_fields(self))

    def rate_functions(self) -> list[Function]:
        """The functions of the flows."""
        return []

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments."""
        return self.layout.compartments

    @property
    def axes(self) -> Axes:
        """The labels along each axis."""
        return self.layout.all_axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array over all the axes."""
        return shape_of(self.axes)

    @property
    def size(self) -> int:
        """The number of states."""
        return self.layout.size

    def axes_of(self, name: str) -> Axes:
        """The axes of what is recorded under a name, if it is an array over strata."""
        if name in self.compartments:
            return self.layout.axes(name)
        if name not in self.outputs or (len(self.axes) < 2 and self.layout.own_axes is None):
            return self.axes
        return self.outline_of(name)[0]

    def outline_of(self, output: str) -> tuple[Axes, tuple[int, ...]]:
        """The axes and the shape of an output."""
        leaves, structure = jax.tree.flatten(self.stamped())
        if not (found := _outlines(structure, tuple(map(np.shape, leaves)), output)):

            def trace(t: Array, state: State, p: Names) -> None:
                value, axes = self._output(output, t, state, p)
                found.append((axes, value.shape))

            self.abstractly(trace)
        return found[0]

    def axes_of_parameter(self, name: str) -> Axes | None:
        """The axes along which a parameter's value lies, if it is declared to have its own.

        The columns of a matrix are named as a migration's destinations are.
        """
        if (own := self.parameter_axes.get(name)) is None:
            return None
        return {f"to_{a}" if a in own[:i] else a: self.axes[a] for i, a in enumerate(own)}

    def abstractly(self, function: Callable[[Array, State, Names], Any]) -> Any:
        """The shapes that a function of the time, the state and `p` gives, without computing."""
        model = undated(self)

        def call() -> Any:
            p = model.at(t := jnp.zeros(()))
            return function(t, model.layout.zeros() | model.carried(p), p)

        return jax.eval_shape(call)

    @property
    def recordable(self) -> tuple[str, ...]:
        """Every name that a run can record."""
        return (*self.compartments, *self.outputs, *self.flows)

    @property
    def initial(self) -> State:
        """The initial state, by compartment, for a run that starts at time 0."""
        state = self.layout.totals(self.initial_state(self.at(0.0)))
        return {name: value for name, value in state.items() if not triggers.is_memory(name)}

    def require_compartments(self, names: Iterable[str], where: str) -> None:
        """Refuse any name that is not a compartment."""
        for name in names:
            if name not in self.compartments:
                raise unknown("compartment", name, self.compartments, where)

    def constants(self) -> Names:
        """The parameters that do not change with time."""
        values = {n: v for n, v in self.parameters.items() if not isinstance(v, Schedule)}
        return Names("parameter", jax.tree.map(jnp.asarray, values), self.axes, self.parameter_axes)

    def schedules(self) -> dict[str, Schedule]:
        """The time-varying parameters, in the order of their names, with arrays inside."""
        found = {}
        for name, value in sorted(self.parameters.items()):
            if isinstance(value, Schedule):
                with error_context(
                    f"parameter {name!r}, whose functions see constant parameters only", NotConstant
                ):
                    resolved = value.resolve(self.constants()).aligned(self.axes, "The schedule")
                    found[name] = self.calendar.convert(resolved)
        return found

    def impulse_times(self) -> list[Array]:
        """The times of each impulse."""
        found = []
        for index, impulse in enumerate(self.impulses):
            with error_context(
                f"the times of impulse {index}, which see constant parameters only", NotConstant
            ):
                times = self.calendar.convert(evaluate(impulse.times, self.constants()))
                found.append(jnp.ravel(as_floats(times, "The result")))
        return found

    def given(self, varying: Mapping[str, Array]) -> Names:
        """The `p` that users' functions see, when the time-varying parameters have these values."""
        return overridden(self.constants(), varying)

    def along(self, pieces: Mapping[str, Piece], t: ArrayLike) -> Names:
        """The `p` at a time when the time-varying parameters follow these pieces."""
        p = self.given({name: piece(t) for name, piece in pieces.items()})
        p._slopes = {n: each.slope for n, each in pieces.items() if each.slope is not None}
        return p

    def at(self, t: ArrayLike) -> Names:
        """The `p` that users' functions see at a time."""
        p = self.along({name: each.piece_at(t) for name, each in self.schedules().items()}, t)
        p._time = t
        return p

    def view(self, state: Mapping[str, Array]) -> Compartments:
        """The `x` that users' functions see."""
        return Compartments(self.layout, state)

    def initial_state(self, p: Names, draw: Any = None) -> State:
        """The state at the start; random compartments take their means unless `draw` is given."""
        with error_context("the initial state"):
            first = triggers.before_start(self, p)
            state = self.layered(self.initial_layers, {}, first, draw or Expectation())
        return state | self.carried(p)

    def layered(self, layers: Sequence[Any], before: State, p: Names, draw: Any) -> State:
        """The state that these layers of initial values make of an earlier one, or of none."""
        given: dict[str, Any] = {}

        def state() -> State:
            return {
                name: before[name]
                if name in before and name not in given
                else self.layout.entering(name, given.get(name, 0.0), f"Compartment {name!r}")
                for name in self.compartments
            }

        for layer in layers:
            if isinstance(layer, DerivedInitial):
                before, given = layer(self, state(), p, draw), {}
            else:
                given |= layer(p, draw)
                self.require_compartments(given, "the initial state")
        return state()

    def output(self, name: str, t: ArrayLike, state: Mapping[str, Array], p: Names) -> Array:
        """The value of a declared output."""
        return self._output(name, t, state, p)[0]

    def _output(
        self, name: str, t: Any, state: Mapping[str, Array], p: Names
    ) -> tuple[Array, Axes]:
        p = triggers.in_force(self, state, p)
        with error_context(f"output {name!r}"):
            return self.squeezed(self.outputs[name](t, x := self.view(state), p), x, "The value")

    def squeezed(self, value: Any, x: Compartments, what: str) -> tuple[Array, Axes]:
        """A function's result without the axes that it does not vary over, and those that are left.

        A model that has no use for dimensions of length 1 keeps any that it is given.
        """
        array = jnp.asarray(aligned(value, self.axes, what, "compact"))
        sizes = list(zip(self.axes, array.shape, self.shape, strict=False))
        by_stratum = array.ndim == len(self.axes) and all(n in (1, full) for _, n, full in sizes)
        if not by_stratum or not (x._totalled or self.layout.own_axes is not None):
            return array, self.axes
        own = among(self.axes, [axis for axis, n, full in sizes if n == full])
        return rearranged(array, self.axes, own), own

    def jump(self, index: int, t: ArrayLike, state: Mapping[str, Array], p: Names) -> State:
        """What an impulse adds to the compartments that it names."""
        impulse, p = self.impulses[index], triggers.in_force(self, state, p)
        with error_context(where := f"impulse {index}"):
            change = as_mapping(impulse.change(t, self.view(state), p), "The change")
            others = getattr(impulse, "parameters", ())
            return self.amounts({n: v for n, v in change.items() if n not in others}, state, where)

    def amounts(self, change: Any, state: Mapping[str, Array], where: str) -> State:
        """The result of an impulse's function, as what it adds to the compartments' arrays."""
        amounts, layout = as_mapping(change, "The change"), self.layout
        self.require_compartments(amounts, where)
        shared = set(self.axes).intersection(*map(layout.axes, amounts))
        for name, amount in amounts.items():
            own, what = layout.axes(name), f"The change in {name!r}"
            sizes = placed(amount, own, self.axes, what).shape if own.keys() - shared else ()
            for (axis, labels), size in zip(own.items(), sizes, strict=False):
                if axis not in shared and size < len(labels):
                    raise InputError(
                        f"{what} does not vary over {axis!r}, which another compartment in the "
                        "change lacks, so it would be counted once for each label. Say how many "
                        "go to each."
                    )
        return {
            name: layout.changing(name, amount, state[name], f"The change in {name!r}")
            for name, amount in amounts.items()
        }

    def pack(self, state: Mapping[str, Array]) -> Float[Array, " state"]:
        """The compartments as one vector: compartment by compartment, strata in C order."""
        return self.layout.pack(state)

    def unpack(self, vector: Float[Array, " state"]) -> State:
        """Undo `pack`."""
        return self.layout.unpack(vector)

    def stratum(self, index: int) -> str:
        """A stratum's labels, such as "patch=north, age=0-4", from its flat index."""
        return stratum_labels("", self.axes, "named")[index]

    def state_names(self) -> list[str]:
        """A name for each entry of `pack`, such as "I[patch=north]"."""
        return self.layout.names()

    @abc.abstractmethod
    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each flow's counts."""

    @abc.abstractmethod
    def dynamics(self) -> dict[str, Part]:
        """The functions that move the state, by the names that messages give them."""

    def carried(self, p: Names) -> State:
        """The initial values of any state other than the compartments."""
        return triggers.initial_memory(self, {}, p)

    def check_values(self) -> None:
        """Refuse known values that the declaration rules out, such as negative contacts."""

    def check(self) -> None:
        """Trace every function once, without computing, to find wrong names and shapes now."""
        check(self)
