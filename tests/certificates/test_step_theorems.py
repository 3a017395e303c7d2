"""That the majorants bound sampled means is tested in tests/models, to share compiled code."""

import json

import jax
import numpy as np
import pytest

import jaxepi as je

certify = je.extinction_certificate
COHORTS = ["S", "L", "D", "B", "D0", "B0"]


@pytest.mark.parametrize(
    ("experiment", "radius", "printed"),
    [
        (1, 0.99982199, [0.999821, 0.999827, 0.999771, 0.999605]),
        (2, 1.00019997, [1.000186, 1.000239, 0.999923, 0.999745]),
    ],
)
def test_risk_group_experiments(experiment, radius, printed):
    proof = certify(je.models.hiv_risk_groups(experiment))
    found = proof.quantities
    np.testing.assert_allclose(found["m*"], [295130.55, 443942.06, 59202.30, 25357.91], 0, 0.005)
    np.testing.assert_allclose(found["R_j"], printed, 0, 1e-6)
    assert found["spectral_radius"] == pytest.approx(radius, abs=5e-9)
    assert proof.decay_rate == pytest.approx(-np.log(radius), abs=5e-9)
    assert proof.holds == bool(proof) == (found["E_i"] < 1).all() == (experiment == 1)
    if proof.holds:
        assert (proof.witness > 0).all() and (proof.matrix @ proof.witness > 0).all()
    else:
        assert set(proof.responsible) == {"I[group=adapted]", "I[group=high_risk]"}
        assert "I[group=adapted]" in str(proof)
    assert json.loads(json.dumps(proof.to_dict(), allow_nan=False))["holds"] == proof.holds


def test_the_majorant_uses_the_logarithm():
    params = {"rho": 0.5, "gamma": 0.5, "f": 1, "r": 0.8}
    proof = certify(je.models.hiv_risk_groups(groups=1), params, initial={"S": 2, "I": 3})
    growth = 0.5 * (1 + np.log(5))  # With r itself this would be 0.9, and pass.
    assert not proof.holds
    np.testing.assert_allclose(proof.bounds([0, 2.5, 1])["I"][:, 0], 3 * growth ** np.r_[0, 2, 1])
    assert np.isinf(proof.bounds([5000])["I"]).all()


def test_a_varying_inflow_is_bounded_from_the_earliest_time_that_serves():
    model, f = je.models.hiv_risk_groups(), np.array([24.11, 34.25, 0, 0])
    proof = certify(model, {"f": je.Piecewise([0, 10, 20, 30], np.outer([1, 9, 2, 1], f))})
    assert proof.holds and (proof.quantities["case"], proof.quantities["theta"]) == (2, 20)
    np.testing.assert_allclose(proof.quantities["f*"], 2 * f)
    assert not certify(model, {"f": je.Interpolated([0, 10], np.outer([1, 9], f))}).holds


def test_no_bound_is_claimed_from_a_start_that_varies_too_much():
    def shared(p, draw):
        people = draw.poisson(np.full(4, 5.0))
        return {"S": people, "I": people}

    def spread(p, draw):
        return {"S": 1e6 * draw.binomial(np.ones(4), 0.5)}

    for initial in (shared, spread, lambda p, draw: {"S": draw.poisson(9.0)}):
        proof = certify(je.models.hiv_risk_groups(), initial=initial)
        assert proof.holds and proof.notes and np.isinf(proof.bounds([1])["I"]).all()


def test_tuberculosis_has_no_bound_with_the_papers_parameters():
    model = je.models.tb_immigration()
    for margin, r0 in ((None, 1.229849), (5000, 1.233608)):
        proof = certify(model, margin=margin)
        assert proof.quantities["R0"] == pytest.approx(r0, abs=5e-7)
        assert not proof.holds and proof.witness is None and proof.quantities["w_hat"] is None
        assert proof.responsible == ("B",) and proof.decay_rate < 0
    bounds = 1500 * proof.quantities["w/w_4"][[2, 4, 5]]
    np.testing.assert_allclose(bounds, [16432.4, 5967.0, 7841.3], 0, 0.05)


def test_tuberculosis_with_a_bound():
    model, params = je.models.tb_immigration(), {"theta_L": 5e-5}
    proof = certify(model, params, margin=5000)
    assert proof.holds and (proof.matrix @ proof.witness > 0).all()
    assert proof.quantities["R0"] == pytest.approx(0.837600, abs=5e-7)
    error = proof.quantities["w_hat"] - [925000, 1646815, 13787.6, 1258.6, 5006.6, 6579.3]
    assert (np.abs(error) <= [0.5, 0.5, 0.05, 0.05, 0.05, 0.05]).all()

    # Remark 2.1: a lower bound on B serves while it covers the initial 650.
    assert proof.quantities["w_least"][3] == pytest.approx(650)
    assert certify(model, params, ceiling=700).quantities["w"][3] == 700
    low = certify(model, params, ceiling=640)
    assert not low.holds and low.responsible == ("B",) and low.quantities["first_excess"] == 0


def test_the_decay_rate_of_tuberculosis_includes_childhood():
    params = {"rho_S": 0.99, "rho_L": 0.99, "lambda_j": [0.02, 0.03], "age_bands": [60]}
    few = dict.fromkeys(COHORTS[1:], 1)
    model = je.models.tb_immigration(tau=200).replace(parameters=params | {"f_L": 0}, initial=few)
    proof = certify(model, initial={"S": 0})
    latent = proof.bounds([9000, 10_000])["L"]
    assert proof.holds
    assert np.log(latent[0] / latent[1]) / 1000 == pytest.approx(proof.decay_rate, rel=1e-4)


def test_immigration_schedules():
    params = {"theta_L": 3e-5}
    yearly = certify(je.models.tb_immigration(pulses=np.arange(365, 9000, 365)), params)
    assert yearly.holds and yearly.quantities["admissible"]
    flood = certify(je.models.tb_immigration(pulses=[100] + [7000] * 300), params)
    assert not flood.holds and flood.quantities["first_excess"] == 7000 and "B" in flood.responsible

    endless = certify(je.models.tb_immigration(2), params)
    assert endless.quantities["admissible"] and not endless.holds
    for bound, level in zip(
        endless.bounds([90_000]).values(), endless.quantities["w"], strict=True
    ):
        assert bound <= level
    healthy = {f"phi_{name}": 0 for name in COHORTS[1:]}
    assert certify(je.models.tb_immigration(2), params | healthy).holds
    assert certify(
        je.models.tb_immigration(), params | {"m_v": je.Piecewise([0, 900], [90, np.inf])}
    )
    # S passes a fixed margin only after the days that are followed one by one.
    late = certify(je.models.tb_immigration(2), params | healthy, margin=30_000)
    assert not late.holds and late.responsible == ("S",) and late.quantities["first_excess"] is None


def test_the_tuberculosis_majorant_is_the_mean_field_without_infection():
    model = je.models.tb_immigration(3, tau=50)
    params = {"r_B": 0, "f_S": je.Interpolated([5, 30], [0, 60])}
    out = je.simulate(model, [3, 20, 53, 54, 99], params=params)
    for name, bound in certify(model, params, start=3).bounds(out.times).items():
        np.testing.assert_allclose(bound, out[name], rtol=1e-12)


RISK, TB = je.models.hiv_risk_groups, je.models.tb_immigration
IMPORT = [je.Impulse(5, lambda t, x, p: {"S": 1})]


@pytest.mark.parametrize(
    ("build", "params", "message"),
    [
        (RISK, {"r": je.Piecewise([0, 9], [1e-11, 1e-9])}, "not 'r'"),
        (RISK, {"f": je.Piecewise([0, 9], [1, 2]), "r": lambda p: 1e-11 * p.f}, "not 'r'"),
        (RISK, {"rho": 1}, "'rho' must lie in"),
        (RISK, {"q": 0.5}, "each row of 'q'"),
        (RISK, {"r": np.nan}, "'r' must lie in"),
        (RISK, {"f": -1}, "H2"),
        (lambda: RISK().replace(impulses=IMPORT), {}, "no impulses"),
        (lambda: TB().replace(impulses=IMPORT), {}, "no impulses"),
        (TB, {"theta_L": je.Piecewise([0, 9], [0, 1e-4])}, "not 'theta_L'"),
        (TB, {"p_D_B": 0.999}, "add up to 1"),
        (lambda: je.StepModel(["I"], {}, {}, lambda t, x, p, draw: {"I": x.I}), {}, "step models"),
    ],
)
def test_refusals_name_the_cause_and_point_to_r0(build, params, message):
    with pytest.raises(je.InputError, match=rf"{message}.*je\.r0"):
        certify(build(), params)


def test_mistakes():
    with pytest.raises(je.InputError, match="Did you mean 'rho'"):
        certify(RISK(), {"rh": 1})
    with pytest.raises(je.InputError, match="tb_immigration alone"):
        certify(RISK(), margin=3)
    with pytest.raises(je.InputError, match="number of people"):
        certify(TB(), margin=-3)
    with pytest.raises(je.InputError, match="cannot run under jit"):
        jax.jit(lambda f: certify(RISK(), {"f": f}).holds)(1.0)
    with pytest.raises(je.InputError, match="not before the start"):
        certify(RISK(), start=5).bounds([4])
    with pytest.raises(je.InputError, match="shorter span"):
        certify(RISK()).bounds([1e12])
    dated = certify(RISK(), start="2020-02-28").bounds(["2020-03-01"])
    np.testing.assert_array_equal(dated["I"], certify(RISK()).bounds([2])["I"])
