"""The commands and their options. Each imports what it needs only when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._cli.session import session
from jaxepi._studies.destination import ANALYSIS, FIT, SIMULATION, Destination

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


def _option(help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def _flag(name: str, help: str) -> Any:
    return _option(help, None, name)


def _argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


Subject = Annotated[
    str, _argument("STUDY|MODEL", "A study file, a built-in model's name, or file.py:name.")
]
Json = Annotated[bool, _flag("--json", "Print JSON, for programs.")]
Overwrite = Annotated[bool, _flag("--overwrite", "Replace an earlier result.")]
Resume = Annotated[bool, _flag("--resume", "Continue a run that was stopped.")]
Seed = Annotated[int | None, _option("Use this seed in place of the study's.", "N")]
Device = Annotated[str | None, _option("cpu or gpu.", "NAME")]
Distributed = Annotated[
    bool, _flag("--distributed", "Share the work among the processes of srun or mpirun.")
]
Out = Annotated[Path | None, _option("Also write the results here.", "DIR")]
Fitted = Annotated[Path | None, _option("Use the fit that is saved here.", "DIR", "--fit")]
Pairs = list[str] | None
Set = Annotated[
    Pairs,
    _option("A parameter or an initial value; repeatable.", "NAME=VALUE", "--set"),
]
Options = Annotated[Pairs, _option("An option of the model; repeatable.", "NAME=VALUE", "--option")]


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
    folder: Annotated[Path, _argument("[DIR]", "Where to write it.")] = Path("my-study"),
    overwrite: Annotated[bool, _flag("--overwrite", "Replace files there.")] = False,
) -> None:
    """Write a starter study that runs as it is."""
    from jaxepi._studies.starter_files import write_starter

    print(write_starter(folder, overwrite).text())


@app.command()
def data(
    file: Annotated[Path, _argument("FILE", "A CSV, TSV, xlsx, xls or ods file.")],
    sheet: Annotated[str | None, _option("A sheet's name or place.", "NAME")] = None,
    time: Annotated[Pairs, _option("A column of times; repeatable.", "COLUMN", "--time")] = None,
    value: Annotated[Pairs, _option("A column of values; repeatable.", "COLUMN", "--value")] = None,
    where: Annotated[
        Pairs, _option("Only rows with this label; repeatable.", "COLUMN=LABEL")
    ] = None,
    by: Annotated[Pairs, _option("A column of strata; repeatable.", "COLUMN")] = None,
    options: Annotated[
        Pairs, _option("Another option of read_series; repeatable.", "NAME=VALUE", "--option")
    ] = None,
    name: Annotated[
        str | None, _option("What in the model the data measure.", "NAME", "--name")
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
    study: Annotated[Path, _argument("STUDY", "A study file, or its folder.")],
    out: Annotated[
        Path | None, _option("The results' folder; by default fits/<study>.", "DIR")
    ] = None,
    method: Annotated[str | None, _option("NUTS, MAP, Laplace, SVI or PMMH.", "NAME")] = None,
    seed: Seed = None,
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
    subject = read_study(path, {"fit": {"seed": seed, "method": method}})
    folder = out or Path("fits", study_name(path))
    destination = Destination(folder, FIT, overwrite, resume, distributed)
    if not distributed:
        destination.claim()  # Before the wait for JAX.
    with session(json, device, subject.place, distributed) as finish:
        from jaxepi._studies.fitting import fit_study

        finish(fit_study(subject.open(), destination, device))


@app.command()
def simulate(
    subject: Subject,
    until: Annotated[str | None, _option("The last time or date.", "TIME")] = None,
    step: Annotated[float | None, _option("The gap between saved times.", "X")] = None,
    method: Annotated[
        str | None,
        _option(
            "ODE, MeanField, LinearNoise, Gillespie, TauLeap, ChainBinomial or Diffusion.", "NAME"
        ),
    ] = None,
    dt: Annotated[float | None, _option("The method's own step.", "X")] = None,
    runs: Annotated[
        int | None, _option("Stochastic runs: 1000, or 1 for each draw of a fit.", "N")
    ] = None,
    fitted: Fitted = None,
    draws: Annotated[int | None, _option("Draws of the fit: 1000.", "N")] = None,
    record: Annotated[Pairs, _option("A compartment, output or flow; repeatable.", "NAME")] = None,
    values: Set = None,
    options: Options = None,
    out: Out = None,
    paths: Annotated[Path | None, _option("Write every run to this netCDF file.", "FILE")] = None,
    seed: Seed = None,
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
    found = read_subject(subject, {"simulate": settings}, options, values)
    destination = Destination(out, SIMULATION, overwrite, resume, distributed) if out else None
    with session(json, device, found.place, distributed) as finish:
        from jaxepi._studies.simulating import simulate_study

        finish(simulate_study(*found.open_with(fitted), destination, device, paths, overwrite))


@app.command()
def analyse(
    subject: Subject,
    only: Annotated[
        Pairs,
        _option(
            "r0, equilibria, stationary, certificate, elasticities, sweep, sensitivity or "
            "intervention; repeatable.",
            "NAME",
        ),
    ] = None,
    sweep: Annotated[
        str | None, _option("Follow the equilibria as a parameter varies.", "NAME=FROM:UNTIL[:N]")
    ] = None,
    relative: Annotated[
        bool, _flag("--relative", "The sweep's numbers multiply the parameter.")
    ] = False,
    time: Annotated[
        str | None, _option("Take the rates at this time or date.", "TIME", "--time")
    ] = None,
    fitted: Fitted = None,
    values: Set = None,
    options: Options = None,
    out: Out = None,
    device: Device = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find R0, equilibria, and what drives them.

    It also gives the stationary distribution and a certificate of extinction where they apply, and
    runs a study's [sensitivity] and [intervention].
    """
    from jaxepi._cli.subject import listed, literal, read_subject, sweep_of

    named = listed(only) + ["sweep"] * bool(only and sweep)
    swept = sweep_of(sweep, relative)
    settings = {"only": named or None, "sweep": swept, "time": time and literal(time)}
    found = read_subject(subject, {"analyse": settings}, options, values)
    destination = Destination(out, ANALYSIS, overwrite) if out else None
    with session(json, device, found.place) as finish:
        from jaxepi._studies.analysing import analyse_study

        finish(analyse_study(*found.open_with(fitted), destination))


@app.command()
def reproduce(
    paper: Annotated[str | None, _argument("[PAPER]", "One paper; by default, all five.")] = None,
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
    name: Annotated[str | None, _argument("[MODEL]", "A built-in model, or file.py:name.")] = None,
    options: Options = None,
    json: Json = False,
) -> None:
    """List the built-in models, or describe one."""
    from jaxepi._cli.subject import pairs

    with session(json) as finish:
        from jaxepi._studies.catalogue import describe_model, list_models

        finish(list_models() if name is None else describe_model(name, pairs(options, "--option")))
