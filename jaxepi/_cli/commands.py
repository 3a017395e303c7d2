"""The commands and their options. Each imports what it needs only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._cli.options import (
    Device,
    Distributed,
    FitMethod,
    Fitted,
    Json,
    Options,
    Out,
    Overwrite,
    Pairs,
    Resume,
    Seed,
    Set,
    StudyFile,
    Subject,
    Unit,
    argument,
    flag,
    option,
)
from jaxepi._cli.session import session
from jaxepi._studies.destination import ANALYSIS, BACKTEST, FIT, FORECAST, SIMULATION, Destination

app = typer.Typer(
    help="Declare an epidemic model once; simulate, analyse and calibrate it.\n\n"
    "Start with `jaxepi new`. Exit codes: 0 done; 2 a mistake in what was given; "
    "3 a fit that failed its diagnostics, whose results are still written.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxepi {jaxepi.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def new(
    folder: Annotated[Path, argument("[DIR]", "Where to write it.")] = Path("my-study"),
    overwrite: Annotated[bool, flag("--overwrite", "Replace files there.")] = False,
) -> None:
    """Write a starter study that runs as it is."""
    from jaxepi._studies.starter_files import write_starter

    print(write_starter(folder, overwrite).text())


@app.command()
def data(
    file: Annotated[Path, argument("FILE", "A CSV, TSV, xlsx, xls or ods file.")],
    sheet: Annotated[str | None, option("A sheet's name or place.", "NAME")] = None,
    time: Annotated[Pairs, option("A column of times; repeatable.", "COLUMN", "--time")] = None,
    value: Annotated[Pairs, option("A column of values; repeatable.", "COLUMN", "--value")] = None,
    where: Annotated[
        Pairs, option("Only rows with this label; repeatable.", "COLUMN=LABEL")
    ] = None,
    by: Annotated[Pairs, option("A column of strata; repeatable.", "COLUMN")] = None,
    options: Annotated[
        Pairs, option("Another option of read_series; repeatable.", "NAME=VALUE", "--option")
    ] = None,
    name: Annotated[
        str | None, option("What in the model the data measure.", "NAME", "--name")
    ] = None,
    json: Json = False,
) -> None:
    """Show what a table holds, and print the [[observed]] block that reads it."""
    from jaxepi._cli.subject import reader_options
    from jaxepi._studies.describing import describe_table

    given = reader_options(sheet, {"time": time, "value": value, "by": by}, where, options)
    outcome, failure = describe_table(file, given, name)
    print(outcome.json() if json else outcome.text(), flush=True)
    if failure is not None:
        raise failure


@app.command()
def fit(
    study: StudyFile,
    out: Annotated[
        Path | None, option("The results' folder; by default fits/<study>.", "DIR")
    ] = None,
    method: FitMethod = None,
    seed: Seed = None,
    unit: Unit = None,
    device: Device = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    distributed: Distributed = False,
    json: Json = False,
) -> None:
    """Fit a study's model to its data, and write a report.

    A study that names a model file runs that Python file.
    """
    from jaxepi._cli.subject import read_study, study_file, study_name

    path = study_file(study)
    subject = read_study(path, {"fit": {"seed": seed, "method": method}}, unit)
    folder = out or Path("fits", study_name(path))
    destination = Destination(folder, FIT, overwrite, resume, distributed)
    if not distributed:
        destination.claim()  # Before the wait for JAX.
    with session(json, device, subject.place, distributed) as finish:
        from jaxepi._studies.fitting import fit_study

        finish(fit_study(subject.open(), destination, device))


@app.command()
def forecast(
    study: StudyFile,
    fitted: Annotated[
        Path | None, option("The saved fit; by default fits/<study>.", "DIR", "--fit")
    ] = None,
    until: Annotated[str | None, option("The last time or date.", "TIME")] = None,
    out: Out = None,
    seed: Seed = None,
    unit: Unit = None,
    device: Device = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Forecast what a fitted study's series will report."""
    from jaxepi._cli.subject import literal, read_study, saved_fit, study_file, study_name

    path = study_file(study)
    subject = read_study(
        path, {"forecast": {"until": until and literal(until), "seed": seed}}, unit
    )
    destination = Destination(out, FORECAST, overwrite) if out else None
    with session(json, device, subject.place) as finish:
        from jaxepi._studies.forecasting import forecast_study

        opened = subject.open()
        found = saved_fit(fitted or Path("fits", study_name(path)), opened, with_series=True)
        finish(forecast_study(opened, found, destination))


@app.command()
def backtest(
    study: StudyFile,
    out: Annotated[
        Path | None, option("The results' folder; by default backtests/<study>.", "DIR")
    ] = None,
    origins: Annotated[Pairs, option("Times or dates to forecast from.", "TIME,TIME")] = None,
    horizon: Annotated[float | None, option("How far ahead to forecast.", "X")] = None,
    method: FitMethod = None,
    seed: Seed = None,
    unit: Annotated[Pairs, option("Units or groups of a [panel].", "NAME,NAME", "--unit")] = None,
    device: Device = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    distributed: Distributed = False,
    json: Json = False,
) -> None:
    """Fit a study afresh at past times, and score its forecasts."""
    from jaxepi._cli.subject import listed, literal, read_study, study_file, study_name

    path, times = study_file(study), [literal(each) for each in listed(origins)]
    settings = {"origins": times or None, "horizon": horizon, "method": method, "seed": seed}
    subject = read_study(path, {"backtest": settings}, unit)
    folder = out or Path("backtests", study_name(path))
    destination = Destination(folder, BACKTEST, overwrite, resume, distributed)
    with session(json, device, subject.place, distributed) as finish:
        from jaxepi._studies.backtesting import backtest_study
        from jaxepi._studies.opening import open_units

        finish(backtest_study(open_units(subject.document, subject.folder), destination, device))


@app.command()
def simulate(
    subject: Subject,
    until: Annotated[str | None, option("The last time or date.", "TIME")] = None,
    step: Annotated[float | None, option("The gap between saved times.", "X")] = None,
    method: Annotated[
        str | None,
        option(
            "ODE, MeanField, LinearNoise, Gillespie, TauLeap, ChainBinomial or Diffusion.", "NAME"
        ),
    ] = None,
    dt: Annotated[float | None, option("The method's own step.", "X")] = None,
    runs: Annotated[
        int | None, option("Stochastic runs: 1000, or 1 for each draw of a fit.", "N")
    ] = None,
    fitted: Fitted = None,
    draws: Annotated[int | None, option("Draws of the fit: 1000.", "N")] = None,
    record: Annotated[Pairs, option("A compartment, output or flow; repeatable.", "NAME")] = None,
    values: Set = None,
    options: Options = None,
    out: Out = None,
    paths: Annotated[Path | None, option("Write every run to this netCDF file.", "FILE")] = None,
    seed: Seed = None,
    unit: Unit = None,
    device: Device = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    distributed: Distributed = False,
    json: Json = False,
) -> None:
    """Run a model, and a study's scenarios."""
    from jaxepi._cli.subject import listed, literal, read_subject

    if resume and out is None:
        raise InputError("--resume needs the --out folder of the run that was stopped.")
    if draws is not None and fitted is None:
        raise InputError("--draws needs the --fit to draw from.")
    settings = {"until": until and literal(until), "step": step, "method": method, "dt": dt}
    settings |= {"runs": runs, "draws": draws, "seed": seed, "record": listed(record) or None}
    found = read_subject(subject, {"simulate": settings}, options, values, unit)
    destination = Destination(out, SIMULATION, overwrite, resume, distributed) if out else None
    with session(json, device, found.place, distributed) as finish:
        from jaxepi._studies.simulating import simulate_study

        finish(simulate_study(*found.open_with(fitted), destination, device, paths, overwrite))


@app.command()
def analyse(
    subject: Subject,
    only: Annotated[
        Pairs,
        option(
            "r0, equilibria, stationary, certificate, elasticities, sweep, sensitivity, "
            "intervention or profile; repeatable.",
            "NAME",
        ),
    ] = None,
    sweep: Annotated[
        str | None, option("Follow the equilibria as a parameter varies.", "NAME=FROM:UNTIL[:N]")
    ] = None,
    relative: Annotated[
        bool, flag("--relative", "The sweep's numbers multiply the parameter.")
    ] = False,
    time: Annotated[
        str | None, option("Take the rates at this time or date.", "TIME", "--time")
    ] = None,
    fitted: Fitted = None,
    values: Set = None,
    options: Options = None,
    out: Out = None,
    unit: Unit = None,
    device: Device = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find R0, equilibria, and what drives them.

    It also gives the stationary distribution and a certificate of extinction where they apply, and
    runs a study's [sensitivity], [intervention] and [profile].
    """
    from jaxepi._cli.subject import listed, literal, read_subject, sweep_of

    named = listed(only) + ["sweep"] * bool(only and sweep)
    swept = sweep_of(sweep, relative)
    settings = {"only": named or None, "sweep": swept, "time": time and literal(time)}
    found = read_subject(subject, {"analyse": settings}, options, values, unit)
    destination = Destination(out, ANALYSIS, overwrite) if out else None
    with session(json, device, found.place) as finish:
        from jaxepi._studies.analysing import analyse_study

        finish(analyse_study(*found.open_with(fitted), destination))


@app.command()
def reproduce(
    paper: Annotated[str | None, argument("[PAPER]", "One paper; by default, all five.")] = None,
    out: Annotated[
        Path, typer.Option(help="Each paper's table and plots go in a folder here.", metavar="DIR")
    ] = Path("reproductions"),
    seed: Annotated[int, typer.Option(help="For the stochastic results.", metavar="N")] = 1,
    device: Device = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Recompute the papers' tables and figures.

    Each result is shown beside the printed one. The papers are hiv-behaviour, hiv-two-sex,
    hiv-risk-groups, tb-immigration and hiv-regions.
    """
    with session(json, device) as finish:
        from jaxepi._studies.reproducing import reproduce_papers

        finish(reproduce_papers(paper, out, seed, overwrite))


@app.command()
def models(
    name: Annotated[str | None, argument("[MODEL]", "A built-in model, or file.py:name.")] = None,
    options: Options = None,
    json: Json = False,
) -> None:
    """List the built-in models, or describe one."""
    from jaxepi._cli.subject import pairs

    with session(json) as finish:
        from jaxepi._studies.catalogue import describe_model, list_models

        finish(list_models() if name is None else describe_model(name, pairs(options, "--option")))
