"""What must hold of every deterministic path, on generated models.

Each structure is compiled, so few are tried: set JAXEPI_STRUCTURES to try more.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import jaxepi as je
from tests.generated.models import RATES, TIMES, Structure, structures

SAVED = np.array([0.0, 0.7, 19, 24, 30, 130])
EVERYTHING = Structure(
    3,
    2,
    (("mass action", 0, 1, 2), ("seasonal", 1, 2, 0), ("campaign", 2, 0, 0), ("power", 0, 2, 2)),
    "Piecewise",
    True,
)


def generated(test):
    count = int(os.environ.get("JAXEPI_STRUCTURES", 3))
    options = {"derandomize": True, "deadline": None, "database": None}
    seeded = settings(max_examples=count, phases=[Phase.explicit, Phase.generate], **options)
    return seeded(example(EVERYTHING, 0)(given(structures(), st.integers(0, 2**32))(test)))


declared = functools.cache(Structure.declare)


def path(structure, p, start, times=SAVED, reverse=False):
    names = [*structure.names, "flow0"]
    initial = dict(zip(structure.names, start, strict=True))
    model = declared(structure, reverse)
    out = je.simulate(model, times, params=p, initial=initial, record=names)
    return jnp.stack([out[name] for name in names], 1)


@generated
def test_values_are_scipys_however_they_are_asked_for(structure, seed):
    rng = np.random.default_rng(seed)
    cases = structure.starts(structure.parameters(rng), rng)
    first = path(structure, *cases[0])
    for p, start in cases:
        found, close = path(structure, p, start), {"rtol": 1e-5, "atol": 1e-13 * p["size"]}
        np.testing.assert_allclose(found, structure.solve(p, start, SAVED), **close)

        others = np.array([0, *np.sort(rng.uniform(0, 30, 3)), 30, 31])
        resaved = path(structure, p, start, others)
        np.testing.assert_allclose(resaved[4, :-1], found[4, :-1], **close)
        np.testing.assert_allclose(resaved[:5, -1].sum(0), found[:5, -1].sum(0), **close)

        unit = rng.choice([1 / 365.25, 24.0])
        scaled = {**p, **{k: p[k] / unit for k in RATES}, **{k: p[k] * unit for k in TIMES}}
        np.testing.assert_allclose(path(structure, scaled, start, SAVED * unit), found, **close)

        flipped = {**p, **{k: p[k][::-1, ::-1] for k in ("contacts", "travel")}}
        backwards = path(structure, flipped, start[:, ::-1], reverse=True)
        np.testing.assert_allclose(backwards[..., ::-1], found, **close)
    np.testing.assert_array_equal(path(structure, *cases[0]), first)


@generated
def test_derivatives_are_finite_differences_of_scipys_values(structure, seed):
    rng = np.random.default_rng(seed)

    @jax.jit
    def slopes(point, direction, weights):
        forward = jax.jvp(lambda point: path(structure, *point), [point], [direction])[1]
        gradient = jax.grad(lambda point: (weights * path(structure, *point)).sum())(point)
        return forward, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))

    for point in structure.starts(structure.parameters(rng), rng):
        point = jax.tree.map(np.asarray, point)
        direction = jax.tree.map(lambda value: value * rng.normal(size=value.shape), point)
        # Times move by less, so that no break passes a saved time; the seasons move from 0 too.
        direction[0].update(
            {name: direction[0][name] / 20 for name in TIMES}, amplitude=np.ones(())
        )

        def moved(step, point=point, direction=direction):
            return structure.solve(
                *jax.tree.map(lambda a, b: a + step * b, point, direction), SAVED
            )

        expected, values = (moved(1e-5) - moved(-1e-5)) / 2e-5, moved(0)
        # An elasticity is known to 1e-4 of itself, or of 1.
        allowed = 1e-4 * (abs(expected) + values) + 1e-9 * point[0]["size"]
        weights = rng.normal(size=values.shape) / allowed
        forward, backward = slopes(point, direction, weights)
        np.testing.assert_array_less(abs(forward - expected), allowed)
        assert abs(backward - (weights * expected).sum()) < np.sqrt(weights.size)
