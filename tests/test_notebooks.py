import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
SAMPLING = "23"  # The others spend their time compiling.
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.optimised] * (path.stem[0] in SAMPLING))
    for path in sorted(FOLDER.glob("*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_the_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": FOLDER}})
    environment = {name: v for name, v in os.environ.items() if name != "MPLBACKEND"}
    client.execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
