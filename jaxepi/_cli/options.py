"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def flag(name: str, help: str) -> Any:
    return option(help, None, name)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


Subject = Annotated[
    str, argument("STUDY|MODEL", "A study file, a built-in model's name, or file.py:name.")
]
StudyFile = Annotated[Path, argument("STUDY", "A study file, or its folder.")]
FitMethod = Annotated[str | None, option("NUTS, MAP, Laplace, SVI, PMMH or IF2.", "NAME")]
Json = Annotated[bool, flag("--json", "Print JSON, for programs.")]
Overwrite = Annotated[bool, flag("--overwrite", "Replace an earlier result.")]
Resume = Annotated[bool, flag("--resume", "Continue a run that was stopped.")]
Seed = Annotated[int | None, option("Use this seed in place of the study's.", "N")]
Device = Annotated[str | None, option("cpu or gpu.", "NAME")]
Distributed = Annotated[
    bool, flag("--distributed", "Share the work among the processes of srun or mpirun.")
]
Out = Annotated[Path | None, option("Also write the results here.", "DIR")]
Fitted = Annotated[Path | None, option("Use the fit that is saved here.", "DIR", "--fit")]
Pairs = list[str] | None
Set = Annotated[
    Pairs,
    option("A parameter or an initial value; repeatable.", "NAME=VALUE", "--set"),
]
Options = Annotated[Pairs, option("An option of the model; repeatable.", "NAME=VALUE", "--option")]
Unit = Annotated[Pairs, option("One unit of a study's [panel].", "NAME", "--unit")]
