"""The commands and their options. Each imports what it needs only when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxepi
from jaxepi._cli.session import session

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


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Subject = Annotated[
    str,
    typer.Argument(
        metavar="STUDY|MODEL", help="A study file, a built-in model's name, or file.py:name."
    ),
]
Json = Annotated[bool, _option("--json", help="Print JSON, for programs.")]
Overwrite = Annotated[bool, _option("--overwrite", help="Replace an earlier result.")]
Resume = Annotated[bool, _option("--resume", help="Continue a run that was stopped.")]
Seed = Annotated[int | None, _option(help="Use this seed in place of the study's.", metavar="N")]
Device = Annotated[str | None, _option(help="cpu or gpu.", metavar="NAME")]
Distributed = Annotated[
    bool, _option("--distributed", help="Share the work among the processes of srun or mpirun.")
]
Out = Annotated[Path | None, _option(help="Also write the results here.", metavar="DIR")]
Fitted = Annotated[
    Path | None, _option("--fit", help="Use the fit that is saved here.", metavar="DIR")
]
Pairs = list[str] | None
Set = Annotated[
    Pairs,
    _option("--set", help="A parameter or an initial value; repeatable.", metavar="NAME=VALUE"),
]
Options = Annotated[
    Pairs, _option("--option", help="An option of the model; repeatable.", metavar="NAME=VALUE")
]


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
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(
        "my-study"
    ),
    overwrite: Annotated[bool, _option("--overwrite", help="Replace files there.")] = False,
) -> None:
    """Write a starter study that runs as it is."""
    from jaxepi._studies.starting import write_starter

    print(write_starter(folder, overwrite).text())


@app.command()
def data(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx, xls or ods file.")
    ],
    sheet: Annotated[str | None, _option(help="A sheet's name or place.", metavar="NAME")] = None,
    time: Annotated[
        Pairs, _option("--time", help="A column of times; repeatable.", metavar="COLUMN")
    ] = None,
    value: Annotated[
        Pairs, _option("--value", help="A column of values; repeatable.", metavar="COLUMN")
    ] = None,
    where: Annotated[
        Pairs, _option(help="Only rows with this label; repeatable.", metavar="COLUMN=LABEL")
    ] = None,
    by: Annotated[Pairs, _option(help="A column of strata; repeatable.", metavar="COLUMN")] = None,
    options: Annotated[
        Pairs,
        _option(
            "--option", help="Another option of read_series; repeatable.", metavar="NAME=VALUE"
        ),
    ] = None,
    name: Annotated[
        str | None, _option("--name", help="What in the model the data measure.", metavar="NAME")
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
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, or its folder.")],
    out: Annotated[
        Path | None, _option(help="The results' folder; by default fits/<study>.", metavar="DIR")
    ] = None,
    method: Annotated[str | None, _option(help="NUTS, MAP, SVI or PMMH.", metavar="NAME")] = None,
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
    from jaxepi._studies.destination import FIT, Destination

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
    until: Annotated[str | None, _option(help="The last time or date.", metavar="TIME")] = None,
    step: Annotated[float | None, _option(help="The gap between saved times.", metavar="X")] = None,
    method: Annotated[
        str | None,
        _option(
            help="ODE, MeanField, LinearNoise, Gillespie, TauLeap, ChainBinomial or Diffusion.",
            metavar="NAME",
        ),
    ] = None,
    dt: Annotated[float | None, _option(help="The method's own step.", metavar="X")] = None,
    runs: Annotated[
        int | None, _option(help="Stochastic runs: 1000, or 1 for each draw of a fit.", metavar="N")
    ] = None,
    fitted: Fitted = None,
    draws: Annotated[int | None, _option(help="Draws of the fit: 1000.", metavar="N")] = None,
    record: Annotated[
        Pairs, _option(help="A compartment, output or flow; repeatable.", metavar="NAME")
    ] = None,
    values: Set = None,
    options: Options = None,
    out: Out = None,
    paths: Annotated[
        Path | None, _option(help="Write every run to this netCDF file.", metavar="FILE")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    distributed: Distributed = False,
    json: Json = False,
) -> None:
    """Run a model, and a study's scenarios."""
    from jaxepi._base.errors import InputError
    from jaxepi._cli.subject import listed, literal, read_subject
    from jaxepi._studies.destination import SIMULATION, Destination

    if resume and out is None:
        raise InputError("--resume needs the --out folder of the run that was stopped.")
    if draws is not None and fitted is None:
        raise InputError("--draws needs the --fit to draw from.")
    settings = {"until": until and literal(until), "step": step, "method": method, "dt": dt}
    settings |= {"runs": runs, "draws": draws, "seed": seed, "record": listed(record) or None}
    found = read_subject(subject, {"simulate": settings}, options, values)
    destination = (
        None if out is None else Destination(out, SIMULATION, overwrite, resume, distributed)
    )
    with session(json, device, found.place, distributed) as finish:
        from jaxepi._studies.simulating import simulate_study

        finish(simulate_study(*found.open_with(fitted), destination, device, paths, overwrite))


@app.command()
def analyse(
    subject: Subject,
    only: Annotated[
        Pairs,
        _option(
            help="r0, equilibria, stationary, certificate, elasticities, sweep, sensitivity or "
            "intervention; repeatable.",
            metavar="NAME",
        ),
    ] = None,
    sweep: Annotated[
        str | None,
        _option(help="Follow the equilibria as a parameter varies.", metavar="NAME=FROM:UNTIL[:N]"),
    ] = None,
    relative: Annotated[
        bool, _option("--relative", help="The sweep's numbers multiply the parameter.")
    ] = False,
    time: Annotated[
        str | None, _option("--time", help="Take the rates at this time or date.", metavar="TIME")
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

    It also gives the stationary law and a certificate of extinction where they apply, and runs a
    study's [sensitivity] and [intervention].
    """
    from jaxepi._cli.subject import listed, literal, read_subject, sweep_of
    from jaxepi._studies.destination import ANALYSIS, Destination

    named = listed(only) + ["sweep"] * bool(only and sweep)
    swept = sweep_of(sweep, relative)
    settings = {"only": named or None, "sweep": swept, "time": time and literal(time)}
    found = read_subject(subject, {"analyse": settings}, options, values)
    destination = None if out is None else Destination(out, ANALYSIS, overwrite)
    with session(json, device, found.place) as finish:
        from jaxepi._studies.analysing import analyse_study

        finish(analyse_study(*found.open_with(fitted), destination))


@app.command()
def reproduce(
    paper: Annotated[
        str | None, typer.Argument(metavar="[PAPER]", help="One paper; by default, all five.")
    ] = None,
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
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in model, or file.py:name.")
    ] = None,
    options: Options = None,
    json: Json = False,
) -> None:
    """List the built-in models, or describe one."""
    from jaxepi._cli.subject import pairs

    with session(json) as finish:
        from jaxepi._studies.catalogue import describe_model, list_models

        finish(list_models() if name is None else describe_model(name, pairs(options, "--option")))
