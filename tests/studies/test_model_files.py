import sys

import pytest

import jaxepi as je

DECAY = """import jaxepi as je

def decay(size=10):
    loss = je.Flow("X", None, lambda t, x, p: p.k)
    return je.Model(["X"], {"k": 0.5}, {"X": size}, {"loss": loss})

model = decay()
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_a_model_or_a_function_with_options(study, encoding):
    assert study('model = "m.py:model"', m_py=DECAY.encode(encoding)).model.initial["X"] == 10
    assert study('model = { name = "m.py:decay", options.size = 3 }').model.initial["X"] == 3


def test_a_model_file_finds_its_neighbours_from_any_folder(study, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    source = """from pathlib import Path
from neighbouring import decay

model = decay(int(Path(__file__).with_name("size.txt").read_text()))
"""
    opened = study('model = "m.py:model"', m_py=source, neighbouring_py=DECAY, size_txt="7")
    assert opened.model.initial["X"] == 7


@pytest.mark.parametrize(
    ("model", "source", "message"),
    [
        ('"m.py"', DECAY, "Say which model.*m.py:model"),
        ('"m.py:modle"', DECAY, "Did you mean 'model'"),
        ('"n.py:model"', DECAY, "There is no file"),
        ('"m.py:je"', DECAY, "must give a Model or a StepModel"),
        ('{ name = "m.py:decay", options.sise = 3 }', DECAY, "Did you mean 'size'"),
        ('{ name = "m.py:model", options.size = 3 }', DECAY, "takes no options"),
        ('"m.py:model"', DECAY + "def (", "line 8 failed with SyntaxError"),
        ('"m.py:model"', "import nothing_of_the_kind", "ModuleNotFoundError"),
        ('"m.py:model"', "raise SystemExit(1)", "SystemExit"),
        (
            '"m.py:model"',
            DECAY.replace("p.k", "p.kk"),
            "flow 'loss'.*Did you mean 'k'|Did you mean 'k'.*flow 'loss'|'kk' in flow 'loss'",
        ),
    ],
)
def test_a_faulty_model_is_named(study, model, source, message):
    with pytest.raises(je.InputError, match=message):
        study(f"model = {model}", m_py=source)
