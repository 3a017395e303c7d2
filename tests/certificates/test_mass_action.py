import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

certify = je.extinction_certificate
TIMES = np.linspace(0, 30, 61)


def pulse(t, x, p):
    return {"S": p.gain * x.S, "I": p.imported}


REGIONS = je.models.hiv_regions(2, 3).replace(
    parameters={"gain": 0, "imported": 0}, impulses=[je.Impulse([0, 7, 7.25, 20], pulse)]
)


def random_system(seed):
    rng = np.random.default_rng(seed)
    density = rng.choice([0.2, 1])

    def sparse(most, shape):
        return rng.uniform(0, most, shape) * (rng.random(shape) < density)

    params = {"beta": sparse(rng.uniform(1e-4, 1.2e-3), (2, 3, 3))}
    for kind in "SI":
        params[f"change_{kind}"] = sparse(0.3, (2, 3, 3))
        params[f"migration_{kind}"] = sparse(0.3, (3, 2, 2))
        params[f"mortality_{kind}"] = rng.uniform(0.1, 0.4, (2, 3))
    params["inflow"] = je.Interpolated([0, 5, 12, 25], rng.uniform(0, 50, (4, 2, 3)))
    params |= {"gain": -rng.uniform(0, 0.2), "imported": sparse(5, (2, 3))}
    return params, {"S": rng.uniform(0, 200, (2, 3)), "I": sparse(30, (2, 3))}


def test_envelopes_bound_the_solutions_of_random_systems():
    kinds = set()
    for seed in range(30):
        params, initial = random_system(seed)
        proof = certify(REGIONS, params, initial=initial)
        r0 = proof.quantities["R0"]
        assert proof.holds == (r0 is not None and r0 < 1) == (not proof.responsible)
        out = je.simulate(REGIONS, TIMES, params=params, initial=initial)
        for name, bound in proof.bounds(TIMES).items():
            assert (out[name] <= bound * (1 + 1e-6) + 1e-6).all()
            assert np.isfinite(bound).all() == (proof.holds or name == "S")
        if proof.holds:
            assert (proof.witness > 0).all() and (proof.matrix @ proof.witness > 0).all()
            shifted = proof.matrix - proof.decay_rate * np.eye(6)
            assert all(
                (shifted @ phi >= -1e-9 * phi.max()).all() for phi in proof.quantities["phi"]
            )
        kinds.add((proof.holds, bool((np.linalg.inv(proof.matrix) == 0).any())))
    assert {(True, True), (True, False), (False, False)} <= kinds


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"gain": 0.05}, "more than u*"), ({"imported": -40}, "a negative number")],
)
def test_an_impulse_that_breaks_its_condition_is_reported(change, cause):
    params, _ = random_system(0)
    params |= {"beta": np.zeros((2, 3, 3)), "gain": 0, "imported": np.zeros((2, 3))}
    params["inflow"] = je.Interpolated([0, 5, 12, 25], np.full((4, 2, 3), 20))
    level = certify(REGIONS, params, initial={"S": 0}).quantities["u*"].reshape(2, 3)
    params |= {name: np.full(np.shape(params[name]), value) for name, value in change.items()}
    proof = certify(REGIONS, params, initial={"S": 0.95 * level, "I": np.full((2, 3), 41)})
    breach = proof.quantities["breach"]
    assert not proof.holds and proof.witness is not None and "(3.8)" in proof.reason
    assert (breach["time"], breach["cause"]) == (7, cause)
    assert proof.responsible[0][0] == ("S" if "gain" in change else "I")
    assert np.isfinite(proof.bounds([6.9])["I"]).all() and np.isinf(proof.bounds([7])["I"]).all()


def test_the_illustration_agrees_with_its_closed_form():
    model = je.models.hiv_regions(1, 1)
    proof = certify(model)
    assert proof.quantities["u*"] == pytest.approx([1_200_000])
    assert proof.decay_rate == pytest.approx(0.1 - 0.025)
    assert proof.bounds([10])["I"].item() == pytest.approx(2400 * np.exp(-0.75))
    with pytest.raises(je.InputError, match="no chance of survival"):
        proof.survival([1])

    crowded = certify(model, initial={"S": 6_000_000})
    assert not crowded.holds and "f* is raised" in crowded.notes[0]


def test_the_region_at_fault_is_named():
    model = je.models.hiv_regions()
    assert certify(model).holds
    beta = model.parameters["beta"].copy()
    beta[1, 3, 3] *= 500
    proof = certify(model, {"beta": beta})
    assert proof.responsible == ("I[region=centre, group=drugs]",)
    assert proof.quantities["S_k*"] == ("S[region=centre, group=drugs]",)


def own(**changed):
    """An SEIR model with births, as a user might declare it."""
    flows = {
        "birth": je.Inflow("S", lambda t, x, p: p.births),
        "infection": je.Infection("S", "E", lambda t, x, p: p.beta * jnp.sum(x.I[None]) / 1000),
        "onset": je.Flow("E", "I", 0.5),
        "recovery": je.Flow("I", "R", 0.25),
        "death": je.Flow("S", None, 0.01),
    }
    parameters, initial = {"beta": 0.2, "births": 10}, {"S": 900, "I": 50}
    return je.Model(["S", "E", "I", "R"], parameters, initial, flows | changed, infected=["E", "I"])


def test_a_users_own_model_is_recognised():
    proof = certify(own())
    np.testing.assert_allclose(proof.matrix, [[0.5, -0.2], [-0.5, 0.25]])
    assert proof.holds and set(proof.bounds([0])) == {"S", "E", "I"}
    assert not certify(own(), {"beta": 0.26}).holds
    assert not certify(own(), {"beta": 0.25}).holds


def test_the_ceiling_covers_the_end_of_every_piece():
    # The inflow climbs to 20 just before t = 10, and is 10 at both break points.
    model = own().replace(
        parameters={
            "ramp": je.Interpolated([0, 10], [10, 20]),
            "share": je.Piecewise([0, 10], [1, 0.5]),
            "births": lambda p: p.ramp * p.share,
        }
    )
    assert certify(model).quantities["f*"] == pytest.approx([20])
    assert certify(model, start=10).quantities["f*"] == pytest.approx([10])


@jax.custom_jvp
def disguised(value):
    return value**2


disguised.defjvp(lambda primals, tangents: (disguised(*primals), tangents[0]))


@pytest.mark.parametrize(
    "hazard",
    [
        lambda t, x, p: p.beta * x.I / (x.S + x.I),
        lambda t, x, p: 1e-4 * jnp.where(x.I > 1e9, 100 * x.I, x.I),
        lambda t, x, p: 1e-4 * x.I * (1 + 1e-30 * x.I),
        lambda t, x, p: 1e-4 * x.I * x.S,
        lambda t, x, p: 1e-4 * (x.I + x.R),
        lambda t, x, p: 1e-4 * x.I.astype(int),
        lambda t, x, p: 1e-4 * jnp.array([0, 1, 50])[x.I.astype(int)],
        lambda t, x, p: 1e-4 * disguised(x.I),
        lambda t, x, p: 1e-4 * x.I * jnp.where(t > 1e6, 9, 1),
        lambda t, x, p: 1e-4 * x.I + 1e-9,
        lambda t, x, p: 1e-4 * (x.I - x.E),
    ],
)
def test_hazards_that_only_look_linear_are_refused(hazard):
    with pytest.raises(je.InputError, match=r"'infection'.*je\.r0"):
        certify(own(infection=je.Infection("S", "E", hazard)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (je.models.sir, "mass action"),
        (je.models.hiv_behaviour, "mass action"),
        (lambda: own(waning=je.Flow("R", "S", 0.1)), "susceptible again"),
        (lambda: own(relapse=je.Flow("R", "I", 0.1)), "adds infected"),
        (lambda: own(cases=je.Inflow("I", 1)), "adds infected"),
        (lambda: own(death=je.Flow("S", None, 0)), "H2"),
        (lambda: own(onset=je.Flow("E", "I", -1)), "negative"),
        (lambda: own(birth=je.Inflow("S", lambda t, x, p: x.S)), "depends on the state"),
        (lambda: own(birth=je.Inflow("S", lambda t, x, p: t)), "no ceiling"),
        (lambda: own(split=je.Reaction({"I": 1}, lambda t, x, p: x.I)), "Reaction"),
        (
            lambda: own().replace(parameters={"beta": je.Piecewise([0, 9], [0, 1])}),
            "vary with time",
        ),
    ],
)
def test_other_models_are_refused(build, message):
    with pytest.raises(je.InputError, match=rf"{message}.*je\.r0"):
        certify(build())
