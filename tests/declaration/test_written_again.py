"""A function that is written again shares compiled code only if it computes the same."""

import jax
import numpy as np
import pytest

import jaxepi as je

SCALE = 1.0


def decay(rate):
    return je.Model(["X"], {"k": 1.0}, {"X": 1}, {"out": je.Flow("X", None, rate)})


@jax.jit
def rate_of(model, x=1.0):
    return -model.drift(0.0, {"X": x}, model.at(0.0))["X"]


def scaled(values):
    return decay(lambda t, x, p: values[0] * p.k)


def test_the_same_code_and_values_compile_once(compilations):
    assert rate_of(decay(lambda t, x, p: 3 * p.k * SCALE)) == 3
    assert rate_of(scaled(np.array([2.0]))) == 2
    compilations.clear()
    assert rate_of(decay(lambda t, x, p: 3 * p.k * SCALE)) == 3
    assert rate_of(scaled(np.array([2.0]))) == 2
    assert not compilations


def test_another_constant_default_closure_or_global_counts(monkeypatch):
    rates = [lambda t, x, p: 4, lambda t, x, p: 5, *(lambda t, x, p, a=a: a for a in (6, 7))]
    assert [rate_of(decay(rate)) for rate in rates] == [4, 5, 6, 7]
    assert [rate_of(scaled([a])) for a in (8, 9)] == [8, 9]
    for scale in (10, 11):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert rate_of(decay(lambda t, x, p: SCALE)) == scale


def test_a_change_to_what_its_twin_reads_does_not_reach_a_function():
    first, second = [2.0], [2.0]
    models = scaled(first), scaled(second)
    assert [rate_of(model) for model in models] == [2, 2]
    first[0] = 5.0
    assert [rate_of(model, np.float32(1)) for model in models[::-1]] == [2, 5]


def test_a_function_that_reads_a_file_or_draws_does_so_again(tmp_path):
    name, random = str(tmp_path / "rate.txt"), set()
    for value in (1.5, 2.5):
        np.savetxt(name, [value])
        assert rate_of(decay(lambda t, x, p: np.loadtxt(name))) == pytest.approx(value)
        random.add(float(rate_of(decay(lambda t, x, p: np.random.default_rng().random()))))
    assert len(random) == 2
