"""What a command works on: a study file or a model's name, as the options override it."""

import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxepi
from jaxepi._base.errors import InputError
from jaxepi._studies.document import checked, read_toml
from jaxepi._studies.fields import SBML, spelt_as
from jaxepi._studies.outcome import say
from jaxepi._studies.schema import Document

if TYPE_CHECKING:
    from jaxepi._studies.study import Study

Settings = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Subject:
    """A checked study whose model has not been built yet, since that starts JAX."""

    document: Document
    folder: Path
    place: str
    values: dict[str, Any] = field(default_factory=dict)

    def open(self) -> "Study":
        from jaxepi._studies.opening import open_study

        return open_study(self.document, self.folder).with_values(self.values)

    def open_with(self, fit: Path | None) -> tuple["Study", "jaxepi.Fit | None"]:
        """The study, and the saved fit of its model if one is named."""
        if fit is None:
            return self.open(), None
        if self.values:
            raise InputError("--set cannot go with --fit. Make the change a scenario of the study.")
        return (study := self.open()), saved_fit(fit, study)


def saved_fit(folder: Path, study: "Study", *, with_series: bool = False) -> "jaxepi.Fit":
    """The fit of a study's model that is saved in a folder. A forecast needs its series too."""
    from jaxepi._studies.observations import read_measurements

    series = [each.observed() for each in read_measurements(study)] if with_series else None
    found = jaxepi.load(folder, study.model, observed=series)
    if not isinstance(found, jaxepi.Fit):
        raise InputError(f"{folder} holds no fit. Give the folder that `jaxepi fit` wrote.")
    if not found.diagnostics.passed:
        say(f"Warning: the fit in {folder} failed its diagnostics.")
    return found


def literal(text: str) -> Any:
    """A value typed on the command line: a number, date or list as in TOML, or else text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def _split(pair: str, option: str, form: str) -> tuple[str, str]:
    name, equals, text = pair.partition("=")
    if not equals:
        raise InputError(f"{option} takes {form}, not {pair!r}.")
    return name.strip(), text.strip()


def pairs(given: list[str] | None, option: str) -> dict[str, Any]:
    """Values by name, from `NAME=VALUE` arguments."""
    found = (_split(pair, option, "NAME=VALUE") for pair in given or ())
    return {name: literal(text) for name, text in found}


def reader_options(
    sheet: str | None,
    columns: dict[str, list[str] | None],
    where: list[str] | None,
    options: list[str] | None,
) -> dict[str, Any]:
    """The arguments of `read_series` that `jaxepi data` was given."""
    found = pairs(options, "--option")
    found |= {key: each[0] if len(each) == 1 else each for key, each in columns.items() if each}
    if sheet is not None:
        found["sheet"] = int(sheet) if sheet.isdecimal() and sheet[0] != "0" else sheet
    labels: dict[str, list[str]] = {}
    for column, label in (_split(pair, "--where", "COLUMN=LABEL") for pair in where or ()):
        labels.setdefault(column, []).append(label)
    chosen = {column: each[0] if len(each) == 1 else each for column, each in labels.items()}
    return found | ({"where": chosen} if chosen else {})


def listed(given: list[str] | None) -> list[str]:
    """Names from an option that is repeated, or that holds several with commas between."""
    return [name.strip() for each in given or () for name in each.split(",")]


def sweep_of(text: str | None, relative: bool) -> dict[str, Any] | None:
    """The keys of a sweep, from `NAME=FROM:UNTIL` or `NAME=FROM:UNTIL:POINTS`."""
    if text is None:
        if relative:
            raise InputError("--relative needs a --sweep.")
        return None
    name, _, span = text.partition("=")
    numbers = [literal(each.strip()) for each in span.split(":")]
    if len(numbers) not in (2, 3):
        raise InputError(f"--sweep takes NAME=FROM:UNTIL, as in beta=0.1:2, not {text!r}.")
    ends = dict(zip(("from", "until", "points"), numbers, strict=False))
    return {"parameter": name.strip(), "relative": relative, **ends}


def study_name(path: Path) -> str:
    """What a study's results are filed under: its file's name, or its folder's for study.toml."""
    folder = path.absolute().parent.resolve().name
    return folder if path.stem.lower() == "study" and folder else path.stem


def study_file(path: Path) -> Path:
    """The study file that a path means: itself, or the one in that folder."""
    return path / "study.toml" if path.is_dir() else path


def read_study(path: Path, settings: Settings, units: list[str] | None = None) -> Subject:
    """A study file, with the settings that are not None in place of its own."""
    document = _overridden(read_toml(path), str(path), settings)
    return Subject(_of_units(document, units), path.parent, str(path))


def read_subject(
    name: str,
    settings: Settings,
    options: list[str] | None,
    values: list[str] | None,
    units: list[str] | None = None,
) -> Subject:
    """A study file; or, for a model's name, the study that names only that model."""
    path = study_file(Path(name))
    chosen, changes = pairs(options, "--option"), pairs(values, "--set")
    settings = {**settings, "model": {"options": chosen or None}}
    in_file = ".py:" in name.lower() or name.lower().endswith((".py", *SBML))
    if not in_file and (path.exists() or not name.replace("-", "_").isidentifier()):
        return replace(read_study(path, settings, units), values=changes)
    return Subject(
        _of_units(_overridden({"model": name}, "", settings), units), Path(), "", changes
    )


def _of_units(document: Document, units: list[str] | None) -> Document:
    if not units:
        return document
    if document.panel is None:
        raise InputError("--unit is for a study that has a [panel].")
    panel = document.panel.model_copy(update={"units": listed(units)})
    return document.model_copy(update={"panel": panel})


def _overridden(content: dict[str, Any], place: str, settings: Settings) -> Document:
    checked(content, place)  # So that a mistake in the file is not put down to the options.
    for name, given in settings.items():
        section = content.get(name, {})
        section = {"name": section} if isinstance(section, str) else section
        new = {key: value for key, value in given.items() if value is not None}
        if "options" in new:
            new["options"] = section.get("options", {}) | new["options"]
        if "until" in new or "step" in new:
            section.pop("times", None)
        asked, own = new.get("method", ""), section.get("method")
        if name == "simulate" and spelt_as(asked, ("ODE", "MeanField", "LinearNoise")):
            section.pop("runs", None)
        if asked and isinstance(own, dict) and spelt_as(asked, [own["name"]]):
            del new["method"]  # The study's settings of that method stand.
        if "method" in new:
            section.pop("fallback", None)
        if "dt" in new:
            method = new.get("method", section.get("method"))
            if method is None:
                raise InputError("--dt is a method's step: give --method too, or use --step.")
            method = {"name": method} if isinstance(method, str) else method
            new["method"] = method | {"dt": new.pop("dt")}
        content |= {name: section | new} if section or new else {}
    return checked(content, "The command line")
