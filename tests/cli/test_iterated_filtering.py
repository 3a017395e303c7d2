"""Noise, IF2 and its profile in a study file, on counts whose likelihood has a closed form."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxepi as je
from jaxepi._cli import main
from jaxepi._cli.subject import read_study

# So few of the pool leave that each day's count is its mean times that day's noise.
STUDY = """
[model]
compartments = ["X"]
flows.case = { source = "X", rate = "rate", noise = "sd" }

[initial]
X = 1e12

[parameters]
rate = 1e-8

[priors]
sd = { family = "Uniform", low = 0.05, high = 1.5 }

[[observed]]
name = "case"
table = "counts.csv"
time = "day"
value = "n"
family = "Normal"
spread = 1000

[fit]
method = { name = "IF2", iterations = 20, starts = 2, scale = { sd = 0.1 }, cooling = 0.01 }
likelihood = { name = "ParticleFilter", engine = { name = "ChainBinomial", dt = 1 } }

[profile]
name = "sd"
values = [0.22, 0.26, 0.3, 0.34, 0.38, 0.42, 0.46, 0.5, 0.54]
"""
COUNTS = np.random.default_rng(0).normal(stats.gamma.ppf(np.arange(0.5, 24) / 24, 8, 0, 1250), 1000)


def exact(sd):
    true = np.linspace(0, 40_000, 401)
    joint = stats.gamma.pdf(true, sd**-2, 0, 1e4 * sd**2) * stats.norm.pdf(
        COUNTS[:, None], true, 1e3
    )
    return np.log(integrate.trapezoid(joint, true)).sum()


def test_a_study_estimates_the_noise_and_profiles_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "noisy.toml").write_text(STUDY)
    rows = [f"{day},{count}" for day, count in enumerate(COUNTS, 1)]
    (tmp_path / "counts.csv").write_text("\n".join(["day,n", *rows]))
    best = -optimize.minimize_scalar(lambda sd: -exact(sd), bounds=(0.1, 1)).fun

    assert main(["fit", "noisy.toml", "--out", "out"]) == 0
    assert (tmp_path / "out/searches.png").exists()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "Maximum likelihood estimate" in page and "could not be" not in page
    model = read_study(tmp_path / "noisy.toml", {}).open().model
    assert exact(je.load("out", model=model).posterior["sd"].item()) > best - 0.5
    flows = {"case": je.Flow("X", None, "rate")}
    with pytest.raises(je.InputError, match="the noise on case"):
        je.load("out", model=je.Model(["X"], model.parameters, {"X": 1e12}, flows))

    capsys.readouterr()
    assert main(["analyse", "noisy.toml", "--only", "profile", "--json"]) == 0
    ends = json.loads(capsys.readouterr().out)["profile_interval"]
    np.testing.assert_allclose([best - exact(end) for end in ends], 1.92, atol=0.7)
