"""Forecast a season of weekly influenza admissions, and score it beside the CDC's FluSight hub.

Give it a folder of CSV files from cdcepi/FluSight-forecast-hub. Only the first two are needed.

    admissions.csv   date, location, value: the final counts, which are the truth
    locations.csv    location, population
    vintages.csv     reference_date, date, location, value: the counts as they were known then
    scores.csv       reference_date, location, horizon, model, wis, wis_log, in_50, in_95

The model is in flusight_model.py.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from flusight_model import KNOWN, PRIORS, admissions, influenza

import jaxepi as je

WEEK = pd.Timedelta(weeks=1)
HORIZONS = 4


def read(path):
    table = pd.read_csv(path, dtype={"location": str})
    dates = table.columns.intersection(["date", "reference_date"])
    return table.assign(**{name: pd.to_datetime(table[name]) for name in dates})


def by_state(table, states, start):
    """The weekly counts after the start, with a column for each state."""
    counts = table.pivot(index="date", columns="location", values="value")
    weeks = pd.date_range(start + WEEK, counts.index.max(), freq=WEEK)
    return counts.reindex(index=weeks, columns=states).rename_axis(columns="state")


def completeness(vintages, origin):
    """The share of each state's latest two weeks that is in, by the revisions made up to now."""
    now, shares = vintages[origin], []
    for age in range(2):
        first = pd.DataFrame(
            [a.iloc[-1 - age] for day, a in vintages.items() if day < origin and len(a) > age],
            columns=now.columns,
            dtype=float,
        )
        later = now.reindex(first.index)
        both = first.notna() & later.notna()
        # As if 100 admissions had been seen not to be revised.
        shares.append((first[both].sum() + 100) / (later[both].sum() + 100))
    return np.maximum.accumulate(np.clip(shares, 0.5, 1))


def backtest(folder, season, states, count, method, checkpoint=None, every=1, first=None):
    """Forecast from each week since `first`, or mid-October, with the data from September on."""
    start = pd.offsets.Week(weekday=5).rollback(pd.Timestamp(season, 8, 31))
    first = pd.offsets.Week(weekday=5).rollforward(first or pd.Timestamp(season, 10, 10))
    # The data end a week before the hub's reference date.
    origins = pd.date_range(first - WEEK, periods=count, freq=WEEK)
    end = origins[-1] + HORIZONS * WEEK
    final = read(folder / "admissions.csv")
    people = read(folder / "locations.csv").set_index("location")["population"]
    states = states or sorted(set(final["location"]) & set(people.index) - {"US"})
    if lacking := set(states) - (set(final["location"]) & set(people.index)):
        raise SystemExit(f"There are no admissions, or no population, for {sorted(lacking)}.")
    truth = by_state(final, states, start)[:end]

    published = {}
    if (folder / "vintages.csv").exists():
        tables = read(folder / "vintages.csv").groupby("reference_date")
        published = {day - WEEK: table for day, table in tables if day - WEEK in origins}
    if lacking := len(origins) - len(published):
        print(f"{lacking} origins have no vintage. They see the final counts, unlike the hub's.")
    vintages = {day: by_state(table, states, start)[:day] for day, table in published.items()}

    def seen(origin):
        if origin not in vintages:
            return admissions(truth[:origin], np.ones((2, len(states))))
        return admissions(vintages[origin], completeness(vintages, origin))

    return je.backtest(
        influenza(people[states].rename_axis("state"), start, end),
        seen,
        PRIORS,
        truth=admissions(truth),
        origins=origins[::every],
        horizon=HORIZONS,
        start=start,
        known=KNOWN,
        method=method,
        seed=1,
        checkpoint=checkpoint,
    )


def comparison(test, folder):
    """The scores, in the hub's terms. If the hub's own are at hand, only those that all have."""
    ours = test.scores.assign(wis_log=test.score(transform=np.log1p)["wis"])
    ours["reference_date"] = ours["origin"] + WEEK
    ours["horizon"] = (ours["time"] - ours["reference_date"]) // WEEK
    ours["location"] = ours["stratum"].str.strip("[]")
    keys = ["reference_date", "location", "horizon"]
    if not (folder / "scores.csv").exists():
        return ours
    hub = read(folder / "scores.csv").merge(ours[keys].drop_duplicates())
    if hub.empty:
        return ours
    hub["forecaster"] = "hub " + hub["model"]
    table = pd.concat([ours, hub]).astype({"in_50": float, "in_95": float})
    return table[table.groupby(keys)["wis"].transform("size") == table["forecaster"].nunique()]


def report(table):
    baseline = "hub baseline" if "hub baseline" in set(table["forecaster"]) else "carry_forward"
    means = table.groupby("forecaster")[["wis", "wis_log", "in_50", "in_95"]].mean()
    for name in ("wis", "wis_log"):
        means[f"relative_{name}"] = means[name] / means[name][baseline]
    print(f"{len(table) // len(means)} forecasts each; relative scores are over {baseline}'s")
    print(means.round(3).to_string())
    for name in ("horizon", "location"):
        wis = table.pivot_table("wis", "forecaster", name)
        print(f"\nRelative WIS\n{(wis / wis.loc[baseline]).round(3).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--season", type=int, default=2023, help="the year in which it begins")
    parser.add_argument("--states", nargs="+", help="FIPS codes, such as 06; by default, all")
    parser.add_argument("--origins", type=int, default=26, help="how many weeks to forecast from")
    parser.add_argument("--every", type=int, default=1, help="use one origin in so many")
    parser.add_argument("--first", type=pd.Timestamp, help="the hub's first reference date")
    parser.add_argument("--draws", type=int, default=600, help="of each of two chains")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a run resumes")
    parser.add_argument("--out", type=Path, help="a folder for scores, checks and hubverse files")
    given = parser.parse_args()
    began = time.perf_counter(), time.process_time()
    test = backtest(
        given.folder,
        given.season,
        given.states,
        given.origins,
        je.NUTS(chains=2, warmup=100, draws=given.draws, target_accept=0.8, starts=1),
        given.checkpoint,
        given.every,
        given.first,
    )
    wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    passed = sum(each.passed for each in test.diagnostics.values())
    print(f"{wall:.0f} s, or {cpu:.0f} s of CPU. {passed} of {len(test.diagnostics)} fits passed.")
    report(scores := comparison(test, given.folder))
    if given.out:
        given.out.mkdir(parents=True, exist_ok=True)
        scores.to_csv(given.out / "scores.csv", index=False)
        checks = (f"{day:%Y-%m-%d}\n{each}\n" for day, each in test.diagnostics.items())
        (given.out / "diagnostics.txt").write_text("\n".join(checks))
        for origin, forecast in test.forecasts.items():
            day = origin + WEEK
            path = given.out / f"{day:%Y-%m-%d}-jaxepi-sirs.csv"
            forecast.to_hubverse(path, reference_date=day, target="wk inc flu hosp", overwrite=True)
