"""Pertsev on HIV in regions. The paper has no numbers, so its assertions are put to the test."""

from typing import Any

import numpy as np

from jaxepi._analysis import r0
from jaxepi._certificates import Certificate, extinction_certificate
from jaxepi._declaration import Impulse, Interpolated, Model
from jaxepi._engines.simulate import simulate
from jaxepi._engines.trajectory import Trajectory
from jaxepi._reproduce.results import Chart, Curve, Findings, Panel, Progress, Row, Table
from jaxepi._reproduce.verdicts import claim, unprinted
from jaxepi.models._regions import hiv_regions

TITLE = 'Pertsev, "Study of solutions of a continuous-discrete model of HIV infection spread"'

_YEARS = np.arange(601) / 10
_SYSTEMS = 100
_SOLVER_ERROR = 1e-6


def _abroad(t: Any, x: Any, p: Any) -> dict[str, Any]:
    return {"S": -p.abroad * x.S, "I": p.abroad * x.S}


def _example() -> Model:
    """The illustrative model, with an inflow that dips and with infections caught abroad."""
    inflow = hiv_regions().parameters["inflow"]
    dipping = Interpolated([0, 15, 30, 45], np.multiply.outer([1, 0.6, 1, 0.8], inflow))
    return hiv_regions().replace(
        parameters={"inflow": dipping, "abroad": 0.003}, impulses=[Impulse([20, 40], _abroad)]
    )


def _closest(proof: Certificate, out: Trajectory, name: str) -> float:
    """The highest share of its bound that a compartment reaches."""
    return float(np.max(out[name] / (proof.bounds(_YEARS)[name] + _SOLVER_ERROR)))


def _under(quantity: str, share: float) -> Row:
    return claim(quantity, "at most 1", f"{share:.6f}", share <= 1 + _SOLVER_ERROR)


def _random_systems(model: Model, seed: int) -> Table:
    rng, shares, alike, certified, reducible = np.random.default_rng(seed), [], 0, 0, 0
    steady, defaults = hiv_regions(), model.parameters
    for _ in range(_SYSTEMS):
        # Links are cut at random, so that L* is often reducible.
        kept = rng.choice([0.4, 1])
        params = {
            name: defaults[name] * rng.uniform(0, 3, shape) * (rng.random(shape) < kept)
            for name in ("beta", "change_S", "change_I", "migration_S", "migration_I")
            for shape in [defaults[name].shape]
        }
        params["mortality_I"] = rng.uniform(0.03, 0.2)
        level = extinction_certificate(steady, params, initial={"S": 0}).quantities["u*"]
        initial = {"S": level.reshape(model.shape) * rng.uniform(0.5, 1, model.shape)}
        proof = extinction_certificate(model, params, initial=initial)
        alike += proof.holds == (r0(steady, params) < 1)
        if proof.holds:
            out = simulate(model, _YEARS, params=params, initial=initial)
            shares.append([_closest(proof, out, name) for name in "SI"])
            certified += 1
            reducible += bool((np.abs(np.linalg.inv(proof.matrix)) < 1e-12).any())
    most = np.max(shares, axis=0, initial=0)
    rows = [
        _under("S, as a share of u*", most[0]),
        _under("I, as a share of its envelope", most[1]),
        claim(
            "L* is an M-matrix exactly when R0 < 1",
            "always",
            f"{alike} of {_SYSTEMS}",
            alike == _SYSTEMS,
        ),
    ]
    note = (
        f"{certified} systems were certified, {reducible} of them with a reducible L*. R0 is that "
        "of the next-generation matrix, with the inflow at its ceiling."
    )
    return Table(f"Assertions 2.1 and 3.1 on {_SYSTEMS} random systems", rows, note)


def recompute(seed: int, progress: Progress) -> Findings:
    """The assertions on the illustrative example, and on random systems of its size."""
    progress("The illustrative example")
    model = _example()
    proof, out = extinction_certificate(model), simulate(model, _YEARS)
    rows = [
        unprinted("R0 of section 4", proof.quantities["R0"], 6),
        unprinted("Next-generation R0, at the inflow's ceiling", r0(hiv_regions()), 6),
        unprinted("Decay rate, per year", proof.decay_rate, 6),
        _under("S, as a share of u*", _closest(proof, out, "S")),
        _under("I, as a share of its envelope", _closest(proof, out, "I")),
    ]
    note = (
        "The paper has no numbers; these are made up: three regions of four groups, an inflow that "
        "dips, and infections caught abroad in years 20 and 40. The two R0s share only their "
        "threshold."
    )
    bounds, panels = proof.bounds(_YEARS), []
    for name, bound in (("S", "u*"), ("I", "envelope")):
        for i, region in enumerate(model.axes["region"]):
            curves = []
            for j, group in enumerate(model.axes["group"]):
                curves.append(Curve(_YEARS, out[name][:, i, j], group, j))
                curves.append(Curve(_YEARS, bounds[name][:, i, j], None, j, "dashed"))
            panels.append(Panel(f"{name} and {bound}, {region}", "Years", "People", curves, True))
    chart = Chart(
        "envelopes", "Solutions (lines) under the bounds of Assertion 3.1 (dashes)", panels
    )
    progress(f"{_SYSTEMS} random systems")
    example = Table("Assertion 3.1 on the illustrative example", rows, note)
    return [example, _random_systems(model, seed)], [chart]
