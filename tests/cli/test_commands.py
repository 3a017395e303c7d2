"""The commands as a user meets them: what is printed, what is written, and the exit code."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import jaxepi as je
from jaxepi._cli import main

# Each day a share k of X leaves.
MODEL = """
import jaxepi as je

print("A model file may print.")

def step(t, x, p, draw):
    loss = draw.binomial(x.X, p.k)
    return {"X": x.X - loss, "loss": loss}

model = je.StepModel(["X"], {"k": 0.1}, {"X": 1000}, step, flows=["loss"], infected=["X"])
"""
STUDY = """
model = "model.py:model"
priors.k = { family = "Uniform", low = 0, high = 1 }
observed = { name = "X", times = [1], values = [800], family = "Poisson" }
fit.method = { name = "NUTS", chains = 2, warmup = 50, draws = 50, starts = 1 }
scenarios = { name = "=halved", scale.k = 0.5 }
simulate.until = 3
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "decay.toml").write_text(STUDY)

    def command(line, code=0):
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == code and "Traceback" not in err, err
        return " ".join(err.split()) if code == 2 else json.loads(out) if "--json" in line else out

    return command


def test_help_needs_no_jax():
    code = (
        "import sys; from jaxepi._cli import main;"
        "codes = [main([*name, '--help']) for name in ([], ['fit'], ['simulate'], ['analyse'])];"
        "sys.exit(any(codes) or 'jax' in sys.modules)"
    )
    assert "reproduce" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_every_built_in_model_is_listed_and_described(run):
    names = [row["name"] for row in run("models --json")["models"]]
    assert set(names) == set(je.models.__all__) - {"partnership_beta"}
    found = run("models hiv_patches --option patches=3 --json")
    assert found["axes"] == {"patch": [1, 2, 3]}


def test_the_starter_study_reaches_the_final_size_of_its_epidemic(run, tmp_path):
    run("new mine")
    assert "--overwrite" in run("new mine", 2)
    rows = run("simulate mine --until 200 --step 100 --set beta=1 --json")["simulation"]
    left = optimize.brentq(lambda s: s - 762 * np.exp(-2 * (763 - s) / 763), 1, 700)
    assert rows[2]["S"] == pytest.approx(left, rel=1e-5)


def test_an_ensemble_is_written_once_and_its_labels_stay_text(run, tmp_path):
    line = "simulate decay.toml --method chain-binomial --runs 400 --out out --paths paths.nc"
    run(line)
    paths = xr.load_dataset("paths.nc")["X"]
    saved = je.load("out")
    np.testing.assert_allclose(saved.mean["X"], paths.isel(scenario=0).mean("run"))
    assert saved.mean["X"][3] == pytest.approx(729, abs=4 * np.sqrt(729 * 0.271 / 400))
    with open("out/simulation.csv") as file:
        assert {row["scenario"] for row in csv.DictReader(file)} == {"Baseline", "'=halved"}
    before = (tmp_path / "out/ensemble.nc").read_bytes()
    assert "--overwrite" in run(f"{line} --seed 2", 2)
    run(f"{line} --set k=2 --overwrite", 2)
    assert (tmp_path / "out/ensemble.nc").read_bytes() == before


def test_a_fit_that_fails_its_diagnostics_is_written_and_can_be_used(run, tmp_path):
    found = run("fit decay.toml --json", 3)
    assert found["passed"] is False
    assert found["summary"][0]["mean"] == pytest.approx(0.199, abs=0.028)  # One posterior sd.
    written = {path.name for path in (tmp_path / "fits/decay").iterdir()}
    assert written == {"fit.nc", "fit.png", "report.html", "summary.csv"}
    assert "--overwrite" in run("fit decay.toml", 2)
    run("simulate decay.toml --fit fits/decay --out over")
    k = je.load("fits/decay").draws()["k"]
    assert je.load("over").mean["X"][3] == pytest.approx(1000 * np.mean((1 - k) ** 3))


def test_analyse_gives_what_applies_and_says_what_does_not(run, tmp_path):
    found = run("analyse sir --set beta=0.3 --set gamma=0.1 --out out --json")
    assert (found["r0"], found["growth_rate"]) == pytest.approx((3, 0.2))
    assert not found["endemic"]["exists"] and "certificate" in found["skipped"]
    assert {row["parameter"]: row["elasticity"] for row in found["elasticities"]} == pytest.approx(
        {"beta": 1, "gamma": -1}
    )
    assert (tmp_path / "out/elasticities.png").exists()


def test_reproduce_writes_a_table_and_plots(run, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxepi._reproduce.regions._SYSTEMS", 10)
    assert "Assertion 3.1" in run("reproduce hiv_regions")
    folder = tmp_path / "reproductions/hiv-regions"
    with open(folder / "comparison.csv") as file:
        assert {row["verdict"] for row in csv.DictReader(file)} == {"holds", "not printed"}
    assert (folder / "envelopes.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.toml", "absent.toml"),
        ("simulate sri", "Did you mean 'sir'"),
        ("simulate sir --set bta=1", "Did you mean 'beta'"),
        ("simulate sir --set beta", "NAME=VALUE"),
        ("simulate sir --runs 10", "same path every time"),
        ("simulate sir --method TauLeap", "dt"),
        ("simulate sir --until -1", "after the start"),
        ("simulate sir --device gpu:9", "gpu"),
        ("simulate model.py:mode", "Did you mean 'model'"),
        ("analyse sir --sweep beta=1", "NAME=FROM:UNTIL"),
        ("analyse decay.toml --only r0", "marks no flow as new infections"),
        ("reproduce hiv", "Unknown paper"),
        ("fit decay.toml --method PMMH", "needs a filter"),
    ],
)
def test_a_mistake_is_one_sentence(run, line, message):
    assert message in run(line, 2)
