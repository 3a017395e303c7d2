import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import jaxepi as je


def test_solution_matches_the_papers_vector_form():
    rng, (r, m) = np.random.default_rng(0), (2, 3)
    p = {"beta": rng.uniform(0, 1e-3, (r, m, m))}
    for kind in "SI":
        p[f"change_{kind}"] = rng.uniform(0, 0.3, (r, m, m))
        p[f"migration_{kind}"] = rng.uniform(0, 0.3, (m, r, r))
        p[f"mortality_{kind}"] = rng.uniform(0.05, 0.3, (r, m))
    inflow, start = rng.uniform(0, 50, (2, r, m)), rng.uniform(10, 300, (2, r, m))

    def generator(kind):
        rates = block_diag(*p[f"change_{kind}"])
        for g in range(m):
            rates[g::m, g::m] += p[f"migration_{kind}"][g]
        np.fill_diagonal(rates, 0)
        return rates.T - np.diag(rates.sum(1) + p[f"mortality_{kind}"].ravel())

    def slope(t, z):  # (2.1), (2.2)
        x, y = np.split(z, 2)
        new, f = x * (block_diag(*p["beta"]) @ y), inflow[0] + (inflow[1] - inflow[0]) * t / 10
        return np.r_[generator("S") @ x - new + f.ravel(), generator("I") @ y + new]

    z = solve_ivp(slope, (0, 4), start.ravel(), rtol=1e-10).y[:, -1]
    z = z + np.r_[-0.2 * z[: r * m], 0.2 * z[: r * m]]
    z = solve_ivp(slope, (4, 10), z, rtol=1e-10).y[:, -1]

    model = je.models.hiv_regions(
        r,
        m,
        parameters={**p, "inflow": je.Interpolated([0, 10], inflow)},
        initial=dict(zip("SI", start, strict=True)),
        impulses=[je.Impulse(4, lambda t, x, p: {"S": -0.2 * x.S, "I": 0.2 * x.S})],
    )
    out = je.simulate(model, [0, 10])
    np.testing.assert_allclose(np.r_[out["S"][1].ravel(), out["I"][1].ravel()], z, rtol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (3, 4), (5, 2)])
def test_the_illustration_is_in_balance_without_infection(shape):
    model = je.models.hiv_regions(*shape)
    p = model.at(0.0)
    drift = model.drift(0.0, {"S": p.inflow / p.mortality_S, "I": np.zeros(shape)}, p)
    np.testing.assert_allclose(drift["S"], np.zeros(shape), atol=1e-8)


def test_a_list_is_not_a_contact_matrix():
    with pytest.raises(je.InputError, match=r"'beta' has shape \(4,\)"):
        je.models.hiv_regions(parameters={"beta": [1e-8] * 4})
