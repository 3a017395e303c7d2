"""Running a notebook as a user would, from a folder beside the shipped studies."""

import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def assert_runs_and_draws(name, root):
    """`root` stands for the checkout. A fit that is saved under `root/fits` is not made again."""
    (root / "notebooks").mkdir()
    (root / "inference").symlink_to(FOLDER.with_name("inference"))
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    resources = {"metadata": {"path": root / "notebooks"}}
    environment = {name: v for name, v in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=900, resources=resources).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
