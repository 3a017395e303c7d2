"""More times or runs reuse the compiled program, and give what an unpadded run gives."""

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi._engines import padding

FLOWS = {"in": je.Inflow("X", lambda t, x, p: p.b), "out": je.Flow("X", None, 0.3)}
# The impulse falls on the last time of the shorter run, which padding repeats.
ARRIVALS = je.Model(
    ["X"], {"b": 5.0}, {"X": 20}, FLOWS, impulses=[je.Impulse(9, lambda t, x, p: {"X": 7})]
)


@pytest.mark.parametrize("method", [je.ODE(), je.Gillespie()], ids=["ODE", "Gillespie"])
def test_more_times_and_runs_compile_nothing_and_change_nothing(method, compilations):
    def run(times, runs):
        runs = runs if isinstance(method, je.Gillespie) else None
        return je.simulate(ARRIVALS, np.arange(times), method, runs=runs, record=["X", "out"])

    fewer = run(10, 1000)
    assert compilations
    compilations.clear()
    more = run(13, 1100)
    assert not compilations
    unpadded = jax.jit(lambda: dict(run(10, 1000)))()
    for name, values in unpadded.items():
        assert isinstance(fewer[name], jax.Array)
        np.testing.assert_allclose(fewer[name], values, rtol=1e-12)
        np.testing.assert_allclose(np.asarray(more[name])[:1000].T[:10].T, values, rtol=1e-6)


def test_runs_keep_their_numbers_across_buffers(monkeypatch):
    def run():
        return je.simulate(ARRIVALS, range(10), je.Gillespie(), runs=1000, record=["X", "out"])

    whole = run()
    monkeypatch.setattr(padding, "_BUFFERS", (1, 1))
    np.testing.assert_array_equal(run()["X"], whole["X"])
    assert len(np.unique(whole["X"], axis=0)) == 1000


def test_large_results_are_padded_by_an_eighth_at_most():
    for times in range(1, 5000):
        assert times <= padding.padded_length(times, 1) <= max(times + 32, 1.25 * times)
        assert times <= padding.padded_length(times, 2**23) <= max(times + 3, 1.125 * times)
