"""What released programs may rely on, and the list of faults that must stay tested."""

import ast
import re
import subprocess
import sys
from pathlib import Path

from tests.interface import entries

HERE = Path(__file__).resolve().parent


def arguments(text):
    """Positional names in order, and the default of each argument (None if it has none)."""
    parsed = ast.parse(f"def f{text or '()'}: pass").body[0].args
    positional = [each.arg for each in parsed.posonlyargs + parsed.args]
    defaults = [None] * (len(positional) - len(parsed.defaults)) + parsed.defaults
    names = positional + [each.arg for each in parsed.kwonlyargs]
    pairs = zip(names, defaults + parsed.kw_defaults, strict=True)
    return positional, {name: default and ast.unparse(default) for name, default in pairs}


def test_released_calls_keep_working():
    """Lines of interface.txt may gain optional arguments at the end, and never lose anything."""
    now = {name: text for name, text, _ in entries()}
    lines = (HERE / "interface.txt").read_text().splitlines()
    released = dict(re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in lines)
    assert now.keys() == released.keys()
    for name, text in released.items():
        (order, defaults), (new_order, new_defaults) = arguments(text), arguments(now[name])
        assert new_order[: len(order)] == order, name
        assert defaults.items() <= new_defaults.items(), name
        assert all(new_defaults[each] for each in new_defaults.keys() - defaults.keys()), name


def test_simulating_loads_no_tables_or_plots():
    code = (
        "import sys, jaxepi as je; je.simulate(je.models.sir(), [0, 1]);"
        "print(sorted({'pandas', 'matplotlib', 'arviz'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_known_kind_of_fault_has_a_test(shared):
    rows = re.findall(r"^\| ([^|]+?) \|", (shared / "edge-cases.md").read_text(), re.MULTILINE)
    sources = "".join(path.read_text() for path in HERE.rglob("test_*.py"))
    assert set(re.findall(r'mark\.edge\("([^"]+)"\)', sources)) == set(rows[1:])


def test_the_quick_tier_lists_only_tests_that_exist():
    for line in re.findall(r"^[^#].*", (HERE / "quick.txt").read_text(), re.MULTILINE):
        path, _, name = line.partition("::")
        assert (HERE / path).exists(), line
        assert not name or f"def {name}" in (HERE / path).read_text(), line
