"""`optimise`, the entry point that chooses interventions."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import positive, whole
from jaxepi._base.errors import InputError, SimulationError
from jaxepi._base.progress import Progress
from jaxepi._calibration.posterior import generator
from jaxepi._declaration.placement import model_used
from jaxepi._declaration.values import Function, as_floats, as_mapping, as_names
from jaxepi._engines.request import as_key, as_model
from jaxepi._numerics.types import Seed
from jaxepi._optimisation.augmented_lagrangian import FEASIBLE, Problem, minimise
from jaxepi._optimisation.control import Control
from jaxepi._optimisation.decision import Decision
from jaxepi._optimisation.plan import Plan
from jaxepi._sensitivity.entries import ModelAxes
from jaxepi._sensitivity.sobol import uniforms
from jaxepi._sensitivity.uncertainty import Uncertainty, plain_failures, uncertainty


def optimise(
    objective: Callable[..., Any] | str,
    controls: Mapping[str, Control],
    *,
    budget: float | None = None,
    cost: Callable[[Any], Any] | None = None,
    constraint: Callable[..., Any] | None = None,
    maximise: bool = False,
    over: Any = None,
    model: Any = None,
    draws: int = 32,
    confidence: float | None = None,
    starts: int = 1,
    steps: int = 2000,
    tolerance: float = 1e-6,
    seed: Seed = 0,
    progress: bool = True,
) -> Plan:
    """Choose bounded controls that minimise an objective, within a budget and constraints.

    The search follows gradients, so it finds a local optimum; `starts` tries for a better one.
    A search that does not converge is returned, with a warning.

    Args:
        objective: A function of `u`, the controls by name, that gives one number; or "cost", for
            the cheapest controls that meet the constraint. With `over` it is a function of
            `(u, draw)`, and its mean over the draws is minimised.
        controls: A `Control` by name.
        budget: The most that the controls may cost.
        cost: A function of the controls' arrays by name, in place of their prices.
        constraint: A function like the objective, whose values must all be at most 0.
        maximise: Whether to seek the greatest objective.
        over: A `Fit`, or a dict of priors or of draws. `draw` is the model at one draw, given a
            fit or `model=`, and otherwise a dict of values.
        model: The model that the priors or draws belong to. It also labels strata in results.
        draws: How many draws to average over.
        confidence: The share of the draws that must meet the constraint; by default, their mean
            must meet it.
        starts: How many searches to run. All but the first begin at random.
        steps: The most steps of each search.
        tolerance: A search ends when the slope falls to this share of the objective's scale.
        seed: An integer or a JAX key, for random starts and draws from priors.
        progress: Whether a long search shows its progress on stderr.

    Raises:
        InputError: If an argument is wrong, or nothing depends on the controls.
        SimulationError: If no controls are found that meet the budget and the constraint.

    Example:
        >>> sir = je.models.sir()
        >>> def cases(u):
        ...     return je.simulate(sir, [0, 60], params=u)["R"][-1]
        >>> contact = je.Control(0.5, 1.7, times=range(0, 21, 2), baseline=1.7)
        >>> plan = je.optimise(cases, {"beta": contact}, budget=6)
    """
    key = as_key(seed)
    controls = _as_controls(controls)
    functions = _as_functions(objective, constraint, "u" if over is None else "u, draw")

    def trial(*draw: Any) -> Any:
        chosen = {name: each.parameter(each.start) for name, each in controls.items()}
        return [function(dict(chosen), *draw) for function in functions.values()]

    source = None if over is None else uncertainty(over, model, trial)
    used = None if model is None else as_model(model)
    if any(each.labelled for each in controls.values()):
        draw = () if source is None else (source.argument(np.ones(source.layout.size)),)
        if used := used or model_used(lambda: trial(*draw)):
            controls = {name: each.aligned(used, name) for name, each in controls.items()}
    if confidence is not None and (over is None or constraint is None):
        raise InputError("confidence is the share of draws that meet a constraint: give both.")
    if confidence is not None and positive(confidence, "confidence") > 1:
        raise InputError(f"confidence is a share, at most 1, not {confidence}.")
    decision = Decision(
        controls,
        functions,
        None if cost is None else Function(cost, "u", "cost"),
        None if budget is None else _as_budget(budget),
        source,
        _draws(source, whole(draws, "draws"), key),
        confidence,
        -1.0 if maximise else 1.0,
    )
    steps, tolerance = whole(steps, "steps"), positive(tolerance, "tolerance")
    start, terms = decision.position("start"), jax.jit(decision.terms)
    leading = 1 + (budget is not None)
    problem = Problem(terms, np.minimum(np.arange(len(jax.eval_shape(terms, start)[0])), leading))
    others = generator(key).uniform(size=(whole(starts, "starts"), len(start)))
    with Progress("Optimising", show=progress):
        # The cost always has a slope, so only the user's functions can show a flat start.
        own = (problem.groups == leading) | ((problem.groups == 0) & callable(objective))
        flat = not _slope(problem, start, own).any()
        if flat and not _slope(problem, others[0], own).any():
            raise InputError(
                "The objective and constraint have no slope in the controls. Pass u to the model, "
                "as in params=u, and avoid results that move in steps, such as a peak's day."
            )
        ends = [minimise(problem, x, steps, tolerance) for x in [start, *others[1 - flat :]]]
    best = min(ends, key=lambda end: (max(end.violation, FEASIBLE), end.point.terms[0]))
    found, limits = best.point.extra, best.point.terms[leading:]
    if not best.violation <= FEASIBLE:
        spent = f" cost {found['cost']:.6g} against a budget of {budget:.6g}" if leading > 1 else ""
        left = f" leave the constraint at {limits.max():.6g}" if limits.size else ""
        raise SimulationError(
            "No controls were found within the bounds that meet every requirement. The nearest"
            f"{' and'.join(filter(None, [spent, left]))}. Widen the bounds, ease the budget or "
            "the constraint, or try more starts."
        )
    if not best.converged:
        logging.getLogger("jaxepi").warning(
            "The search ended before it converged, so better controls may lie nearby. Allow more "
            "steps, or use fewer periods."
        )
    try:
        baseline = _baseline(decision, problem)
    except SimulationError:
        baseline = {name: each * np.nan for name, each in found.items()}
    axes = ModelAxes(used) if used else source.axes if source else {}
    by_draw = {"objective": found["objective"], "baseline": baseline["objective"]}
    if constraint is not None:
        by_draw.update(constraint=found["constraint"], baseline_constraint=baseline["constraint"])
        limits = limits.reshape(found["constraint"].shape[1:] if confidence is None else ())
    return Plan(
        controls=decision.values(best.point.x),
        objective=float(found["objective"].mean()),
        baseline=float(baseline["objective"].mean()),
        by_draw=by_draw,
        cost=float(found["cost"]),
        constraint=None if constraint is None else limits,
        shadow_price=None if budget is None else float(best.multipliers[0]),
        converged=bool(best.converged),
        evaluations=problem.evaluations,
        _given=decision.controls,
        _axes=axes,
    )


def _baseline(decision: Decision, problem: Problem) -> dict[str, np.ndarray]:
    """The outcomes if nothing is done. A pinned entry has no position away from its value."""
    pinned = decision.field("lower") == decision.field("upper")
    if (decision.field("baseline") == decision.field("lower"))[pinned].all():
        return problem.at(decision.position("baseline"), 0.0).extra
    with plain_failures():
        values = decision.layout.split(decision.field("baseline"))
        return jax.device_get(jax.jit(decision.outcomes)(values))


def _slope(problem: Problem, x: np.ndarray, own: np.ndarray) -> np.ndarray:
    # Unequal weights, so that a pair of opposite constraints does not cancel.
    point = problem.at(x, own * np.sqrt(1 + np.arange(len(own))))
    if not (np.isfinite(point.terms).all() and np.isfinite(point.gradient).all()):
        raise SimulationError(
            "The objective, cost or constraint, or its gradient, is not finite where the search "
            "begins. Narrow the bounds, or give each Control a start."
        )
    return point.gradient


def _as_controls(controls: Any) -> dict[str, Control]:
    names = as_names(as_mapping(controls, "controls"), "controls")
    if not names or not all(isinstance(controls[name], Control) for name in names):
        raise InputError(
            f'controls must be like {{"cover": je.Control(0, 1)}}, not {controls!r:.80}.'
        )
    return dict(controls)


def _as_functions(objective: Any, constraint: Any, arguments: str) -> dict[str, Function]:
    found = {}
    if not (isinstance(objective, str) and objective == "cost"):
        found["objective"] = Function(objective, arguments, 'objective, unless it is "cost",')
    if constraint is not None:
        found["constraint"] = Function(constraint, arguments, "constraint")
    if not found:
        raise InputError('The cheapest controls do nothing: give "cost" a constraint to meet.')
    return found


def _as_budget(budget: Any) -> float:
    value = as_floats(budget, "budget")
    if value.shape or not 0 <= value < np.inf:
        raise InputError(f"budget must be one finite number, 0 or more, not {budget!r:.60}.")
    return float(value)


def _draws(source: Uncertainty | None, count: int, key: PRNGKeyArray) -> np.ndarray:
    if source is None:
        return np.zeros((1, 1))
    if source.draws is not None:
        return source.spaced(count)
    return source.from_priors(uniforms(count, source.layout.size, key, 1)[0, :count], key)
