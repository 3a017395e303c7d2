"""A model's flow diagram, drawn from its declaration. Points are complex numbers, in inches."""

import cmath
import math
import textwrap
from collections import defaultdict
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, Model, StepModel
from jaxepi._declaration.movement import Ageing
from jaxepi._declaration.triggers import switches
from jaxepi._plots.diagram_arrows import Arrow, arrows
from jaxepi._plots.diagram_layout import layout
from jaxepi._plots.style import COLOURS, label

_MOST_COMPARTMENTS = 200
_INK, _INFECTION = "#444444", COLOURS[1]
_LETTER, _LINE = 0.07, 0.14  # the room that a flow's name takes, per letter and per line
_STUB = 0.35
# In order of choice for an exit: down, up, left, right, then the corners.
_DIRECTIONS = np.exp(1j * np.pi * np.array([-2, 2, 4, 0, -1, -3, 1, 3]) / 4)


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _rim(half: complex, direction: complex) -> complex:
    """From a box's centre to just outside its edge."""
    reach = max(abs(direction.real) / (half.real + 0.05), abs(direction.imag) / (half.imag + 0.05))
    return direction / reach


def _arrow(ax: Axes, start: complex, end: complex, group: list[Arrow], bend: float = 0) -> Any:
    """Draw one arrow for the group, and return the style of its label."""
    colour = _INFECTION if any(each.infection for each in group) else _INK
    style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 11, "shrinkA": 0, "shrinkB": 0}
    curve = f"arc3,rad={bend}"
    ax.add_patch(
        FancyArrowPatch(_xy(start), _xy(end), color=colour, connectionstyle=curve, **style)
    )
    names = dict.fromkeys(label(each.name) for each in group if each.name)
    return {"s": "\n".join(names), "color": colour, "fontsize": 8}


def _link(ax: Axes, start: complex, end: complex, group: list[Arrow], paired: bool) -> None:
    unit = (end - start) / abs(end - start)
    upright = unit if unit.real > 1e-9 or (abs(unit.real) <= 1e-9 and unit.imag > 0) else -unit
    side = 1j * (unit if paired else upright)
    start, end = start + 0.06 * paired * side, end + 0.06 * paired * side
    text = _arrow(ax, start, end, group)
    middle = _xy((start + end) / 2 + 0.05 * side)
    if abs(unit.real) <= 1e-9:
        ax.text(*middle, ha="left" if side.real > 0 else "right", va="center", **text)
        return
    va = "bottom" if side.imag > 0 else "top"
    angle = math.degrees(cmath.phase(upright))
    ax.text(*middle, ha="center", va=va, rotation=angle, rotation_mode="anchor", **text)


def _stub(
    ax: Axes, centre: complex, half: complex, taken: list[complex], group: list[Arrow]
) -> None:
    """An arrow from or to outside, or a loop, on the side of a box that has most room."""
    source, target = group[0][:2]
    options = _DIRECTIONS if source else _DIRECTIONS[[2, 3, 1, 0, 7, 5, 6, 4]]
    gaps = [min((abs(cmath.phase(d / each)) for each in taken), default=9) for d in options]
    direction = options[int(np.argmax(np.minimum(np.round(gaps, 6), 1)))]
    taken.append(direction)
    near = centre + _rim(half, direction)
    far = near + _STUB * direction
    if source == target:
        text = _arrow(ax, near - 0.11j * direction, near + 0.11j * direction, group, bend=2.4)
    else:
        tail, head = (near, far) if source else (far, near)
        text = _arrow(ax, tail, head, group)
    ha = ("center", "left", "right")[round(direction.real)]
    va = ("center", "bottom", "top")[round(direction.imag)]
    ax.text(*_xy(far + 0.03 * direction), ha=ha, va=va, **text)


def _caption(model: AbstractModel, width: int) -> list[str]:
    """The lines under the diagram: what it cannot draw, and what its names mean."""
    strata = " by ".join(f"{axis} ({len(labels)})" for axis, labels in model.axes.items())
    alike = all(len(model.layout.axes(name)) == len(model.axes) for name in model.compartments)
    kinds = {type(each).__name__ for each in model.impulses}
    notes = ["Shaded: infected."] * bool(model.infected)
    notes += [
        f"{'Every compartment is' if alike else 'Compartments are'} split by {strata}."
    ] * bool(strata)
    notes += [f"{' and '.join(f'{kind}s' for kind in sorted(kinds))} are not shown."] * bool(kinds)
    lines = [" ".join(notes)]
    if isinstance(model, StepModel):
        lines.append("Arrows are the moves of one mean step at these parameters.")
    for name, flow in _ageing(model).items():
        who = ", ".join(
            flow.only or (c for c in model.compartments if flow.axis in model.layout.axes(c))
        )
        lines.append(f"{name}: {who} move up through {flow.axis}.")
    lines += [f"{name}: switched on and off by the state." for name in switches(model)]
    drawn = (*model.compartments, *model.flows, *switches(model))
    lines += [f"{name}: {model.descriptions[name]}" for name in drawn if name in model.descriptions]
    return [part for line in lines for part in textwrap.wrap(label(line), width)]


def _ageing(model: AbstractModel) -> dict[str, Ageing]:
    """The flows that are told in words, as they would put a loop on every box."""
    flows = model.flows if isinstance(model, Model) else {}
    return {name: flow for name, flow in flows.items() if isinstance(flow, Ageing)}


def _detail(model: AbstractModel, name: str) -> str:
    """The words under a compartment's name: its stages, and its axes unless all have the same."""
    layout = model.layout
    alike = all(len(layout.axes(each)) == len(model.axes) for each in model.compartments)
    stages = " × ".join(map(str, layout.stages.get(name, {}).values()))
    return "\n".join(
        filter(None, ["" if alike else ", ".join(layout.axes(name)), stages and f"{stages} stages"])
    )


def plot_model(model: AbstractModel) -> Figure:
    """Compartments as boxes and flows as arrows, with infections in colour."""
    names = model.compartments
    if len(names) > _MOST_COMPARTMENTS:
        raise InputError(
            f"A diagram of {len(names):,} compartments could not be read; the limit is "
            f"{_MOST_COMPARTMENTS}. Declare the strata with axes=, and they share one box."
        )
    groups: dict[tuple[Any, Any], list[Arrow]] = defaultdict(list)
    for arrow in arrows(model):
        if arrow.name not in _ageing(model):
            groups[arrow.source, arrow.target].append(arrow)
    links = [(a, b) for a, b in groups if a and b and a != b]
    indices = [(names.index(a), names.index(b)) for a, b in links]
    places = layout(len(names), {(min(pair), max(pair)) for pair in indices})

    details = {name: _detail(model, name) for name in names}
    small = [line for each in details.values() for line in each.splitlines()]
    rows = max(len(each.splitlines()) for each in details.values())
    wide = max(
        0.32, 0.055 * max(map(len, names)) + 0.12, *(0.03 * len(each) + 0.08 for each in small)
    )
    half = complex(wide, 0.22 + 0.05 * rows)
    longest = max((len(each.name) for group in groups.values() for each in group), default=0)
    lines = max(map(len, groups.values()), default=1)
    room = complex(_STUB + _LETTER * longest + 0.2, _STUB + _LINE * lines + 0.2)
    centres = places.real * (2 * half.real + max(room.real, 1.2) + 0.3)
    at = dict(zip(names, centres - 2j * places.imag * (half.imag + room.imag), strict=True))

    points = np.array(list(at.values()))
    low = complex(points.real.min(), points.imag.min() - 0.3) - half - room
    high = complex(points.real.max(), points.imag.max() + 0.3) + half + room
    spare = max(5 - (high - low).real, 0) / 2
    low, high = low - spare, high + spare
    notes = _caption(model, int((high - low).real / _LETTER))
    low -= 1j * _LINE * max(len(notes) - 2, 0)
    figure = plt.figure(figsize=_xy(high - low))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(low.real, high.real), ylim=(low.imag, high.imag))
    ax.set_axis_off()
    ax.text(0.5, 0.985, label(model.name), transform=ax.transAxes, ha="center", va="top")
    caption = {"ha": "center", "va": "bottom", "fontsize": 8, "color": _INK}
    ax.text(0.5, 0.015, "\n".join(notes), transform=ax.transAxes, **caption)  # type: ignore[arg-type]

    for name, centre in at.items():
        fill = "#FBE3D0" if name in model.infected else "#F2F2F2"
        shape = "round,pad=0,rounding_size=0.08"
        ax.add_patch(FancyBboxPatch(_xy(centre - half), *_xy(2 * half), shape, fc=fill, ec=_INK))
        lift = 0.06j * len(details[name].splitlines())
        ax.text(*_xy(centre + lift), label(name), ha="center", va="center", fontsize=11)
        if details[name]:
            ax.text(
                *_xy(centre + lift - 0.1j), label(details[name]), ha="center", va="top", fontsize=7
            )
    taken: dict[str, list[complex]] = defaultdict(list)
    for a, b in links:
        along = at[b] - at[a]
        rim = _rim(half, along)
        _link(ax, at[a] + rim, at[b] - rim, groups[a, b], paired=(b, a) in groups)
        taken[a].append(along)
        taken[b].append(-along)
    for (a, b), group in groups.items():
        if (a, b) not in links:
            _stub(ax, at[a or b], half, taken[a or b], group)
    return figure
