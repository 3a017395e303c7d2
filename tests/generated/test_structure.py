"""Generated models with their own axes, against a list of every move that one person can make."""

import itertools
import os
from collections import defaultdict

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi._engines.core import events
from jaxepi._engines.core.fluctuations import diffusion_matrix
from jaxepi._engines.stochastic.fixed_steps import with_noise
from jaxepi._random import stream

AXES = {"age": ["a", "b", "c"], "town": ["d", "e"], "form": ["f", "g"]}
NAMES = "SEIR"


class Twin:
    """A random declaration, and its moves as (flow, from, to, rate). A state is a dict."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.own = {c: ["age", *(a for a in ("town", "form") if rng.random() < 0.5)] for c in NAMES}
        self.stages = {"E": int(rng.integers(1, 4)), "I": int(rng.integers(1, 3))}
        self.states = [
            {"in": c, **dict(zip(self.own[c], place, strict=True)), "stage": stage}
            for c in NAMES
            for place in itertools.product(*(range(len(AXES[a])) for a in self.own[c]))
            for stage in range(self.stages.get(c, 1))
        ]
        self.people = rng.uniform(1, 50, len(self.states))
        self.parameters, self.flows, self.moves = {}, {}, []
        self.noisy, self.sharing = np.random.default_rng([seed, 1]), defaultdict(list)
        self.transmission()
        for source, target in ("EI", "IR", "RS"):
            self.transfer(source, target)
        self.demography()
        self.model = je.Model(
            self.own, self.parameters, None, self.flows, axes=AXES, infected=[*"EI"]
        )

    def by(self, name, axes):
        """A parameter over some axes, listed in any order, and a way to read it in a state."""
        axes = list(self.rng.permutation(axes))
        values = self.rng.uniform(0.1, 1, [len(AXES[a]) for a in axes])
        self.parameters[name] = je.By([str(a) for a in axes], values)
        return lambda state: values[tuple(state[a] for a in axes)]

    def arrivals(self, axes):
        """`into` for these axes, and the share that arrives in a state."""
        into, shares = {}, {}
        for axis in axes:
            count = len(AXES[axis])
            if self.rng.random() < 0.5:
                shares[axis] = into[axis] = self.rng.dirichlet(np.ones(count))
            else:
                label = self.rng.integers(count)
                shares[axis], into[axis] = np.eye(count)[label], AXES[axis][label]
        return into, lambda state: np.prod([shares[a][state[a]] for a in axes])

    def noise(self, name, axes):
        """A flow's noise, independent along some of these axes; and a way to note its next move."""
        by = [a for a in axes if self.noisy.random() < 0.5]
        sds = self.noisy.uniform(0.1, 0.4, [len(AXES[a]) for a in by])

        def note(state):
            place = tuple(state[a] for a in by)
            self.sharing[name, place, sds[place]].append(len(self.moves))

        return {"noise": je.By(by, sds) if by else float(sds), "noise_by": by}, note

    def of(self, name, like=None, along=()):
        """The rows of a compartment's states that are where `like` is along some axes."""
        fits = lambda state: all(state[a] == like[a] for a in along)  # noqa: E731
        return [i for i, state in enumerate(self.states) if state["in"] == name and fits(state)]

    def ends(self, source, target, into):
        """Each state of the source, with each first stage of the target that it can lead to."""
        kept = [a for a in self.own[source] if a in self.own[target] and a not in into]
        for i in self.of(source):
            for j in self.of(target, self.states[i], kept):
                if self.states[j]["stage"] == 0:
                    yield i, j, self.states[j] | self.states[i]

    def transmission(self):
        new = [a for a in self.own["E"] if a not in self.own["S"]]
        passed = [a for a in new if a in self.own["I"]]
        into, share = self.arrivals([a for a in new if a not in passed])
        rate, weight = self.by("beta", [*self.own["S"], *passed]), self.by("w", self.own["I"])
        contacts = self.parameters["contacts"] = self.rng.uniform(0, 1, (3, 3))
        noise, note = self.noise("SE", [*self.own["S"], *passed])
        self.flows["SE"] = je.Transmission(
            "S",
            "E",
            "beta",
            infectious={"I": "w"},
            contacts={"age": "contacts"},
            into=into,
            **noise,
        )
        everyone = np.bincount([state["age"] for state in self.states], self.people)
        for i, j, both in self.ends("S", "E", into):
            force = sum(
                contacts[both["age"], other["age"]]
                * weight(other)
                * self.people[k]
                / everyone[other["age"]]
                for k in self.of("I", both, passed)
                for other in [self.states[k]]
            )
            note(both)
            self.moves.append(
                ("SE", i, j, rate(both) * force * share(self.states[j]) * self.people[i])
            )

    def transfer(self, source, target):
        name, stages = source + target, self.stages.get(source, 1)
        new = [a for a in self.own[target] if a not in self.own[source]]
        varied = [a for a in new if self.rng.random() < 0.5]
        again = ["age"] * (self.rng.random() < 0.3)
        into, share = self.arrivals([a for a in new if a not in varied] + again)
        rate = self.by(f"rate_{name}", ["age", *varied])
        noise, note = self.noise(name, [*self.own[source], *varied])
        self.flows[name] = je.Flow(
            source, target, f"rate_{name}", into=into, stages=stages, **noise
        )
        for i, j, both in self.ends(source, target, into):
            last, moving = both["stage"] == stages - 1, stages * rate(both) * share(self.states[j])
            note(both)
            self.moves.append(
                (name if last else None, i, j if last else i + 1, moving * self.people[i])
            )

    def demography(self):
        widths, travel = self.rng.uniform(5, 20, 3), self.rng.uniform(0, 0.2, (3, 3))
        into, share = self.arrivals(["age"])
        self.flows["ageing"] = je.Ageing("age", widths)
        self.flows["travel"] = je.Migration("E", "age", travel)
        self.flows["births"] = je.Inflow("S", 3.0, into=into)
        for i, state in enumerate(self.states):
            age, people = state["age"], self.people[i]
            older = self.states.index(state | {"age": age + 1}) if age < 2 else None
            self.moves.append(("ageing", i, older, people / widths[age]))
            if state["in"] == "S":
                self.moves.append(("births", None, i, 3 * share(state)))
            for goal in {0, 1, 2} - {age} if state["in"] == "E" else ():
                there = self.states.index(state | {"age": goal})
                self.moves.append(("travel", i, there, travel[age, goal] * people))

    def jumps(self):
        """The change that each move makes, and its rate."""
        unit = dict(enumerate(np.eye(len(self.states)))) | {None: 0}
        return np.array([unit[j] - unit[i] for _, i, j, _ in self.moves]), np.array(
            [a[3] for a in self.moves]
        )


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXEPI_STRUCTURES", 3))))
def test_the_markov_chain_is_that_of_the_list_of_moves(seed):
    twin, tries = Twin(seed), 4000
    model, (jumps, rates) = twin.model, twin.jumps()
    finer = model.stratify("sex", 2, compartments=["S", "I"], shares=[0.3, 0.7])

    @jax.jit
    def found(x):
        state = model.unpack(x)
        own = model.rates(0.0, state, model.at(0.0))

        def fired(target):
            hazards = model.intensities(0.0, state, model.at(0.0))
            leaving = events.leaving(model, hazards, state)
            event = events.choose(model, leaving, hazards, target * events.total(model, leaving))
            return model.pack(events.fire(model, event, state, {})[0]) - x

        def shaken(run):
            """The mean change in a unit of time, given the noise of one fixed step."""
            given = 0.0, state, model.at(0.0)
            hazards, sds = model.intensities(*given), model.noise_sds(*given)
            hazards = with_noise(model, hazards, sds, 1.0, stream(jax.random.key(seed), run))
            return model.pack(model.change(model.rates_from(hazards, state)))

        shares = {c: [0.3, 0.7] if c in "SI" else None for c in NAMES}
        split = {
            c: v
            if shares[c] is None
            else jax.numpy.stack([a * v for a in shares[c]], len(twin.own[c]))
            for c, v in state.items()
        }
        coarse = finer.drift(0.0, split, finer.at(0.0))
        return (
            model.pack(model.change(own)),
            diffusion_matrix(
                model,
                lambda counts: model.pack(model.change(counts)),
                own,
                model.noise_sds(0.0, state, model.at(0.0)),
            ),
            {name: each.sum() for name, each in model.recorded(own, model.flows).items()},
            jax.vmap(shaken)(np.arange(tries)),
            jax.vmap(fired)((np.arange(tries) + 0.5) / tries),
            model.pack({c: v.sum(len(twin.own[c])) if c in "SI" else v for c, v in coarse.items()}),
        )

    drift, covariance, recorded, shaken, fired, totals = found(twin.people)
    np.testing.assert_allclose(drift, rates @ jumps, atol=1e-10)
    np.testing.assert_allclose(totals, rates @ jumps, atol=1e-10)
    shocks = np.array([sd * rates[own] @ jumps[own] for (*_, sd), own in twin.sharing.items()])
    expected = jumps.T @ (rates[:, None] * jumps) + shocks.T @ shocks
    np.testing.assert_allclose(covariance, expected, atol=1e-10)
    # Each draw is a sum of the shocks, with weights of mean 0 and variance 1 that are independent.
    shaken = np.asarray(shaken) - drift
    products = np.einsum("ri,rj->ij", shaken, shaken) / tries
    errors = np.sqrt(np.einsum("ri,rj->ij", shaken**2, shaken**2)) / tries
    np.testing.assert_array_less(abs(products - shocks.T @ shocks), 5 * errors + 1e-10)
    for name, total in recorded.items():
        assert total == pytest.approx(sum(move[3] for move in twin.moves if move[0] == name))
    # Evenly spaced draws choose each event as often as its rate says, give or take one.
    for jump in np.unique(jumps, axis=0):
        alike = (jumps == jump).all(1)
        chosen = (np.asarray(fired).round(9) == jump).all(1).sum()
        assert abs(chosen - tries * rates[alike].sum() / rates.sum()) <= alike.sum()
