"""Writing the starter study."""

from importlib import resources
from pathlib import Path

from jaxepi._base.errors import InputError, listing
from jaxepi._studies.outcome import Outcome

_FILES = {"study.toml": "study.toml", "model.py": "model.py.txt", "cases.csv": "cases.csv"}


def write_starter(folder: Path, overwrite: bool) -> Outcome:
    """Write a study, its model file and its data into a folder."""
    present = [name for name in _FILES if (folder / name).exists()]
    if present and not overwrite:
        raise InputError(
            f"{folder} already holds {listing(present)}. Choose another folder, or pass "
            "--overwrite to replace them."
        )
    folder.mkdir(parents=True, exist_ok=True)
    starter = resources.files(__package__) / "starter"
    for name, source in _FILES.items():
        (folder / name).write_bytes((starter / source).read_bytes())
    study = str(folder / "study.toml")
    quoted = f'"{study}"' if " " in study else study
    notes = [f"Wrote {', '.join(_FILES)} in {folder}. Fit it with:", f"  jaxepi fit {quoted}"]
    return Outcome(notes=notes, facts={"study": study})
