import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi._cli import main
from jaxepi._cli.subject import read_study

# Each day a share k of X leaves, in two patches.
MODEL = """
import jax.numpy as jnp
import jaxepi as je

def step(t, x, p, draw):
    loss = draw.binomial(x.X, p.k)
    return {"X": x.X - loss, "loss": loss}

model = je.StepModel(
    ["X"], {"k": 0.1, "n": 1.0}, lambda p: {"X": p.n * jnp.array([100, 300])}, step,
    flows=["loss"], axes={"patch": ["north", "south"]}, time_unit="day",
)
"""
HEAD = '[model]\nname = "model.py:model"\nstart = 2024-01-01\n[simulate]\nuntil = 2024-01-11\n'


@pytest.fixture
def analyse(tmp_path, capsys):
    def run(only, text, *more):
        (tmp_path / "model.py").write_text(MODEL)
        (tmp_path / "study.toml").write_text(HEAD + text)
        code = main(["analyse", str(tmp_path / "study.toml"), "--only", only, "--json", *more])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else (code, " ".join(err.split()))

    return run


def test_sensitivity_section(analyse, tmp_path):
    found = analyse(
        "sensitivity",
        """
        [priors]
        n = { family = "Uniform", low = 1, high = 3 }
        share = { family = "Uniform", low = 0, high = 1 }
        [[observed]]
        name = "X"
        total = true
        times = [2024-01-03, 2024-01-05]
        values = [320, 260]
        family = "Poisson"
        reporting = "share"
        [sensitivity]
        results = [{ name = "loss", from = 2024-01-06, stratum.patch = "south", label = "late" }]
        through_time = "X"
        indices = "sobol"
        identifiability = true
        """,
        *("--out", str(tmp_path / "out")),
    )
    late = 0.9**5 - 0.9**10
    assert {row["parameter"]: row["elasticity"] for row in found["sensitivity"]} == pytest.approx(
        {"n": 1, "k": 0.1 * (10 * 0.9**9 - 5 * 0.9**4) / late}
    )
    first = found["sensitivity_through_time"][0]
    assert (first["parameter"], first["time"], first["change"]) == ("n", "2024-01-01", 4)
    (row,) = found["sensitivity_indices"]
    assert abs(row["total"] - 1) < 4 * row["total_error"] and row["result"] == "late"
    text = json.dumps(found, ensure_ascii=False)
    assert f"late: {300 * late:.6g}" in text and "they inform only n × share" in text
    assert len(list((tmp_path / "out").glob("*.png"))) == 4


def test_cheapest_control_by_patch(analyse):
    # A unit of cost removes 100 people in the north, and 300 / 2 in the south.
    found = analyse(
        "intervention",
        """
        [intervention]
        minimise = "cost"
        controls.k = { effect = "add", upper = 0.5, by = "patch", price = [1, 2] }
        constraints = [{ name = "X", until = 2024-01-02, at_most = 200 }]
        """,
    )
    best = {row["control"]: row["value"] for row in found["intervention"]}
    assert best == pytest.approx({"k[north]": 0.1, "k[south]": 0.5}, abs=1e-5)
    cost, left = found["intervention_results"]
    assert (cost["with"], left["without"], left["with"]) == pytest.approx((1.1, 360, 200), rel=1e-5)


def test_timing_under_a_budget(analyse, tmp_path):
    # The mean of X is greatest if losses are prevented at once.
    found = analyse(
        "intervention",
        """
        [intervention]
        maximise = { name = "X", summary = "mean" }
        budget = 3
        [intervention.controls.shield]
        parameters = "k"
        effect = "reduce"
        upper = 1
        times = [2024-01-02, 2024-01-05, 2024-01-08]
        """,
        *("--out", str(tmp_path / "out")),
    )
    assert [row["value"] for row in found["intervention"]] == pytest.approx([1, 0], abs=1e-5)
    assert found["intervention"][1]["from"] == "2024-01-05"
    path = 400 * 0.9 ** np.array([0, 1, 1, 1, 1, 2, 3, 4, 5, 6, 7])
    assert found["intervention_results"][1]["with"] == pytest.approx(np.trapezoid(path) / 10)
    assert (tmp_path / "out" / "intervention.png").exists()


GOAL = '[intervention]\nminimise = "X"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sensitivity]\nseed = 1", "asks for nothing"),
        ('[sensitivity]\nresults = "los"', "Did you mean 'loss'"),
        ('[sensitivity]\nresults = ["X", "X"]', "listed twice"),
        ('[sensitivity]\nresults = { name = "X", summary = "total" }', "not 'total'"),
        ('[sensitivity]\nresults = { name = "X", from = 2024-01-02 }', "takes no from"),
        ('[sensitivity]\nresults = { name = "loss", until = 2023-01-02 }', "run forwards"),
        ('[sensitivity]\nresults = "X"\nindices = "both"', "add [priors]"),
        (GOAL + 'controls.k = { effect = "reduce", upper = 50 }', "0.5 for 50%"),
        (GOAL + 'controls.masks = { effect = "add", upper = 1 }', "Unknown parameter 'masks'"),
        (GOAL + 'controls.k = { effect = "add", upper = 1, by = "age" }', "Unknown axis"),
        (GOAL + 'controls.k = { effect = "add", upper = [1, 2] }', "do not fit"),
    ],
)
def test_mistakes_are_named(analyse, text, message):
    code, error = analyse(text[1 : text.index("]")], text)
    assert code == 2 and message in error


def test_russia_starts_level_and_needs_no_long_childhood():
    folder = Path(__file__).parents[2] / "inference" / "russia-tb"
    short = read_study(folder / "study.toml", {}).open().model
    timed = {name: short.parameters[name] for name in ("years_of_decline", "pandemic")}
    full = runpy.run_path(str(folder / "model.py"))["build"](tau=5840).replace(parameters=timed)
    times = np.r_[0, 1, 2, 30, 31, 365 * np.arange(1, 32)]
    params = {"transmission": 4}
    found, exact = (
        je.simulate(model, times, params=params, record="detection")["detection"]
        for model in (short, full)
    )
    assert found[4] == pytest.approx(float(found[1]), rel=1e-3)
    assert 365.25 * found[1] == pytest.approx(130_000, rel=1e-9)
    np.testing.assert_allclose(found, exact, rtol=2e-3)
