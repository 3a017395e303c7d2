"""The figures of docs/hiv-countries.md, for the study in inference/hiv-countries.

python benchmarks/hiv_countries.py scores DIR ...   # from the folders of `jaxepi backtest`
python benchmarks/hiv_countries.py nuts             # some fits by Laplace and by NUTS
"""

import argparse
import shutil
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi._cli import main

STUDY = Path(__file__).resolve().parents[1] / "inference" / "hiv-countries"
NUTS = '{ name = "NUTS", chains = 2, warmup = 100, draws = 500, target_accept = 0.8, starts = 1 }'
KEYS = ["series", "unit", "origin", "time"]


def read(folders, name):
    return pd.concat(pd.read_csv(each / f"{name}.csv") for each in folders).set_index(KEYS)


def in_percent(rows):
    """The means, and a 95% interval for the ratio to the trend's error, resampling countries."""
    by_unit = rows.groupby("unit")[["model", "trend"]].mean()
    chosen = np.random.default_rng(0).integers(len(by_unit), size=(10_000, len(by_unit)))
    model, trend = by_unit.to_numpy()[chosen].mean(1).T
    low, high = np.quantile(model / trend, [0.025, 0.975])
    ratio = {"ratio": rows["model"].mean() / rows["trend"].mean(), "low": low, "high": high}
    wins = (by_unit["model"] < by_unit["trend"]).sum()
    return pd.Series({**100 * rows.mean(), **ratio, "wins": wins})


def scores(folders):
    scored, quantiles = read(folders, "scores"), read(folders, "forecasts")
    error = (scored["median"] / scored["observed"] - 1).abs()
    table = scored.assign(error=error).pivot(columns="forecaster", values="error")
    table = table.join(scored[scored["forecaster"] == "model"][["in_50", "in_95"]])
    table["half_width"] = (quantiles["97.5%"] - quantiles["2.5%"]) / 2 / quantiles["50%"]
    groups = tomllib.loads((STUDY / "study.toml").read_text("utf-8"))["panel"]["groups"]
    unit, origin, at = map(table.index.get_level_values, KEYS[1:])
    twelve = unit.isin(groups["tuning"] + groups["other"])
    parts = {"twelve": twelve, **{name: unit.isin(own) for name, own in groups.items()}}
    parts |= {f"{years} ahead": twelve & (at - origin == years) for years in (1, 3, 5)}
    parts |= {name: unit == name for name in unit.unique()}
    found = {n: table[a].groupby("series").apply(in_percent) for n, a in parts.items() if a.any()}
    print(
        pd.concat(found).swaplevel().sort_index(level=0, sort_remaining=False).round(2).to_string()
    )


def nuts(units, origins):
    """Each quantile's difference from NUTS's, in units of the sd of NUTS's forecast."""
    found = {}
    with tempfile.TemporaryDirectory() as name:
        study = shutil.copytree(STUDY, Path(name, "study")) / "study.toml"
        text, out = study.read_text("utf-8"), Path(name, "out")
        by_nuts = text[: text.index('method = { name = "Laplace"')] + f"method = {NUTS}"
        runs = {"Laplace": (text, 0), "NUTS": (by_nuts, 0), "Laplace again": (text, 1)}
        for method, (content, seed) in runs.items():
            study.write_text(content, "utf-8")
            options = ["--unit", units, "--origins", origins, "--seed", str(seed), "--overwrite"]
            began = time.process_time()
            code = main(["backtest", str(study), "--out", str(out), *options])
            print(f"{method}: exit code {code}, {time.process_time() - began:.0f} CPU seconds")
            found[method] = np.log(read([out], "forecasts")[["2.5%", "50%", "97.5%"]])
    widths = {method: each["97.5%"] - each["2.5%"] for method, each in found.items()}
    for other in ("NUTS", "Laplace again"):
        apart = (found["Laplace"] - found[other]).div(widths["NUTS"] / 3.92, axis=0).abs()
        apart["width ratio"] = widths["Laplace"] / widths[other]
        print(f"Laplace against {other}")
        print(apart.groupby("series").agg(["mean", "max"]).round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("scores").add_argument("folders", nargs="+", type=Path)
    compared = commands.add_parser("nuts")
    compared.add_argument("--units", default="ZAF")
    compared.add_argument("--origins", default="2010,2019")
    given = vars(parser.parse_args())
    {"scores": scores, "nuts": nuts}[given.pop("command")](**given)
