import pytest

from tests.notebooks import FOLDER, assert_runs_and_draws

SAMPLING = ("3-ensembles",)  # The others spend their time compiling.
NOTEBOOKS = [
    pytest.param(path.stem, marks=[pytest.mark.optimised] * (path.stem in SAMPLING))
    for path in sorted(FOLDER.glob("*.ipynb"))
    if path.stem != "2-south-africa"  # tests/inference runs it on the fit that it has made.
]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_the_notebook_runs_and_draws(name, tmp_path):
    assert_runs_and_draws(name, tmp_path)
