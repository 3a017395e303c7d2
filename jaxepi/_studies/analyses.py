"""Each analysis of a model, as rows and sentences."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import jaxepi
from jaxepi._analysis.equilibria import Equilibrium
from jaxepi._analysis.reproduction import NextGeneration
from jaxepi._base.errors import listing
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.scenarios import BASELINE, Scenario
from jaxepi._declaration.triggers import switches
from jaxepi._studies.outcome import Table
from jaxepi._studies.study import Study, entries


@dataclass(frozen=True)
class Analyses:
    """The analyses of a study's model, whose rates are held at their values at `time`."""

    study: Study
    time: float
    scenarios: Mapping[str, Scenario]
    fit: "jaxepi.Fit | None"

    @property
    def model(self) -> AbstractModel:
        return self.study.model

    def r0(self) -> Iterator[Table]:
        found = jaxepi.next_generation(self.model, time=self.time)
        rows = [self._threshold(BASELINE, self.time, found)]
        for name, change in self.scenarios.items():
            time = self.time if change.since is None else max(self.time, change.since)
            changed = jaxepi.next_generation(change.apply(self.model), time=time)
            rows.append(self._threshold(name, time, changed))
        facts: dict[str, Any] = {key: rows[0][key] for key in ("r0", "growth_rate")}
        unit = self.model.calendar.unit
        notes = [f"Growth is that of a small outbreak, per {unit or 'unit of time'}."]
        if self.fit is not None and self.fit.posterior.sizes["draw"] > 1:
            from jaxepi._fitting.r0 import r0_draws

            draws = r0_draws(self.fit, [self.time])
            low, high = facts["r0_interval"] = np.quantile(draws, [0.025, 0.975])
            notes.append(
                f"Over {len(draws):,} draws, R0's 95% interval is {low:.4g} to {high:.4g}."
            )
        yield Table.of("threshold", "The basic reproduction number", rows, notes, facts=facts)
        shares = self._entries(found.shares)
        if len(shares) > 1:
            rows = [{"name": name, "share": share} for name, share in shares.items()]
            yield Table.of("shares", "Each infected state's share of transmission", rows)

    def _threshold(self, scenario: str, time: float, found: NextGeneration) -> dict[str, Any]:
        rate = float(found.growth_rate)
        return {
            **({"scenario": scenario} if self.scenarios else {}),
            "time": self.study.shown(time) if self.study.dated else time,
            "r0": float(found.r0),
            "growth_rate": rate,
            "doubling_time": math.log(2) / rate if rate > 0 else None,
        }

    @cached_property
    def _endemic(self) -> Equilibrium:
        return jaxepi.equilibrium(self.model, time=self.time, throw=False)

    def equilibria(self) -> Iterator[Table]:
        free = jaxepi.equilibrium(self.model, kind="disease_free", time=self.time, throw=False)
        columns, notes = {}, []
        facts: dict[str, dict[str, Any]] = {}
        for kind, found in {"disease_free": free, "endemic": self._endemic}.items():
            facts[kind] = {"exists": bool(found.exists), "stable": None, "eigenvalues": None}
            if not found.exists:
                notes.append(found.message)
                continue
            state = {name: found.state[name] for name in self.model.compartments}
            columns[kind] = self._entries({**state, **found.outputs})
            notes.append(f"The {kind.replace('_', '-')} state{self._stability(found)}")
            if found.stable is not None:
                pairs = [[each.real, each.imag] for each in np.asarray(found.eigenvalues).tolist()]
                facts[kind] |= {"stable": bool(found.stable), "eigenvalues": pairs}
        names = next(iter(columns.values()), {})
        rows = [{"name": n, **{kind: each[n] for kind, each in columns.items()}} for n in names]
        yield Table.of("equilibria", "Equilibria", rows, notes, facts=facts)

    @staticmethod
    def _stability(found: Equilibrium) -> str:
        if found.stable is None or found.eigenvalues is None:
            return "'s stability is not worked out, since the model carries history."
        verdict = f" is {'stable' if found.stable else 'unstable'}"
        if not np.size(found.eigenvalues):
            return f"{verdict}."
        leading = complex(found.eigenvalues[0])
        turning = f" ± {abs(leading.imag):.6g}i" if leading.imag else ""
        return f"{verdict}: its leading eigenvalue is {leading.real:.6g}{turning}."

    def stationary(self) -> Iterator[Table]:
        title = "Fluctuations about the endemic state (the Ornstein-Uhlenbeck approximation)"
        if isinstance(self.model, jaxepi.Model) and not self._endemic.exists:
            yield Table.of(
                "stationary", title, [], ["There is no endemic state to fluctuate about."]
            )
            return
        found = jaxepi.stationary(self.model, time=self.time, throw=False)
        if not found.exists:
            yield Table.of("stationary", title, [], [found.message])
            return
        names = [name for name in self.model.recordable if name in found.mean]
        mean, sd = (self._entries({n: each[n] for n in names}) for each in (found.mean, found.sd))
        yield Table.of(
            "stationary", title, [{"name": n, "mean": mean[n], "sd": sd[n]} for n in mean]
        )

    def certificate(self) -> Iterator[Table]:
        proof = jaxepi.extinction_certificate(self.model, start=self.study.start)
        rows = []
        if proof.witness is not None:
            columns = zip(proof.states, proof.witness, proof.matrix @ proof.witness, strict=True)
            rows = [{"name": n, "witness": w, "matrix_times_witness": m} for n, w, m in columns]
        facts = {"certificate": proof.to_dict()}
        yield Table.of(
            "witness", "Certificate of extinction", rows, str(proof).split("\n"), facts=facts
        )

    def elasticities(self) -> Iterator[Table]:
        found = jaxepi.elasticities(lambda model: jaxepi.r0(model, time=self.time), self.model)
        rows = [row for row in found.rows() if not abs(row["elasticity"]) < 1e-9]
        title = "Elasticities of R0: its % change when a parameter rises by 1%"
        figure = (lambda: found.plot("Elasticities of R0")) if rows else None
        yield Table.of("elasticities", title, rows, ["Those of 0 are left out."], figure)

    def sweep(self) -> Iterator[Table]:
        asked = self.study.document.analyse.sweep
        assert asked is not None
        values = np.linspace(asked.first, asked.until, asked.points)
        found = jaxepi.bifurcation(
            self.model, asked.parameter, values, relative=asked.relative, time=self.time
        )

        def stable(state: Any, i: int) -> bool | None:
            return bool(state.stable[i]) if state.stable is not None and state.exists[i] else None

        branches = {"endemic": found.endemic}
        branches |= {"breakpoint": found.breakpoint} if found.breakpoint.exists.any() else {}
        totals = {
            f"{kind}_{name}": np.reshape(branch.state[name], (len(values), -1)).sum(1)
            for kind, branch in branches.items()
            for name in self.model.compartments
        }
        rows = [
            {
                "factor" if asked.relative else "value": value,
                "r0": r0,
                "stable_disease_free": stable(found.disease_free, i),
                "stable_endemic": stable(found.endemic, i),
                **{name: total[i] for name, total in totals.items()},
            }
            for i, (value, r0) in enumerate(zip(values, np.asarray(found.r0), strict=True))
        ]
        crossings = np.asarray(found.thresholds).tolist()
        where = ", ".join(f"{each:.6g}" for each in crossings)
        notes = [f"R0 is 1 at {where}." if crossings else "R0 does not cross 1 in this range."]
        notes += ["The endemic state is summed over the strata."] if self.model.axes else []
        title = f"Equilibria as {asked.parameter} varies"
        yield Table.of("sweep", title, rows, notes, found.plot, {"thresholds": crossings})

    def caveats(self) -> list[str]:
        """What the analyses, other than the certificate, leave out of the model."""
        notes = []
        if varying := self.model.schedules():
            when = self.study.shown(self.time)
            notes.append(f"Held at the value at {when}: {listing(varying)}. --time picks another.")
        if self.model.impulses:
            notes.append("R0 and the equilibria take no account of the model's impulses.")
        if held := switches(self.model):
            notes.append(f"These switches are taken to be off: {listing(held)}.")
        return notes

    def _entries(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        return {
            entry: value
            for name, array in arrays.items()
            for entry, value in zip(
                entries(self.model, name, np.shape(array)), np.ravel(array).tolist(), strict=True
            )
        }
