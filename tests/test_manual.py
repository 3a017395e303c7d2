"""The code in the README and the manual runs, and what they link to exists."""

import ast
import doctest
import functools
import inspect
import os
import re
import shlex
import tomllib
from itertools import takewhile
from pathlib import Path

import jax
import numpyro.distributions as dist
import pytest
import typer.main

import jaxepi as je
from jaxepi._cli.commands import app
from jaxepi._studies.document import checked
from tests.interface import entries

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(p.read_text())], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "manual"}
    for block in CODE.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that errors give the page's lines
        exec(compile(padding + block[1], str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def examples(text):
    return [each.source for each in doctest.DocTestParser().get_examples(text or "")]


def test_the_docstrings_examples_run_up_to_the_first_that_compiles_a_model():
    """With JAXEPI_EXAMPLES=all they run to the end, unless they need a fit or a file."""
    needs = r"\b(fit|test|seir_fit)[.}]|je\.(backtest|load|read_\w+|numpyro_model)\("
    compiles = r"|je\.(?!models\.|reciprocal)[a-z]|\.run\("
    stop, count = needs + compiles * (os.environ.get("JAXEPI_EXAMPLES") != "all"), 0
    for entry, _, thing in entries():
        names = {"je": je, "dist": dist, "jax": jax}
        for source in takewhile(lambda s: not re.search(stop, s), examples(inspect.getdoc(thing))):
            exec(compile(source, entry, "exec"), names)
            count += 1
    assert count > 40


def test_the_examples_that_are_too_slow_to_run_make_calls_that_exist():
    """These are the `>>>` lines of docstrings and pages. Each call must fit its signature."""
    texts = [inspect.getdoc(thing) for *_, thing in entries()]
    texts += [page.read_text() for page in PAGES]
    nodes = [n for text in texts for each in examples(text) for n in ast.walk(ast.parse(each))]
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func).startswith("je.")]
    assert len(calls) > 50
    for call in calls:
        if re.fullmatch(r"[\w.]+", path := ast.unparse(call.func)):
            signature = inspect.signature(functools.reduce(getattr, path.split(".")[1:], je))
            signature.bind(*call.args, **{each.arg: each for each in call.keywords if each.arg})


def test_the_examples_of_commands_are_understood():
    commands = typer.main.get_command(app).commands
    blocks = [
        b for p in PAGES for b in re.findall(r"^```sh\n(.*?)^```", p.read_text(), re.M | re.S)
    ]
    lines = re.findall(r"^(?:srun )?jaxepi (.*)", "".join(blocks).replace("\\\n", ""), re.M)
    assert len(lines) > 10
    for line in lines:
        command, *arguments = shlex.split(line, comments=True)
        assert commands[command].make_context(command, arguments).params, line


def test_the_examples_of_study_files_are_valid():
    blocks = [(p, b) for p in PAGES for b in re.findall(r"```toml\n(.*?)```", p.read_text(), re.S)]
    assert len(blocks) > 20
    for page, block in blocks:
        content = tomllib.loads(block)  # Most are a part of a study, and name no model.
        model = content.setdefault("model", "sir")
        if "flows" in model:
            model.setdefault("compartments", ["S", "I", "R"])
        elif isinstance(model, dict):
            model.setdefault("name", "sir")
        assert checked(content, name(page)).model


def test_the_gallery_has_every_model():
    text = (ROOT / "docs" / "gallery.md").read_text()
    assert [n for n in je.models.__all__ if f"`{n}`" not in text] == ["partnership_beta"]


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {je.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
