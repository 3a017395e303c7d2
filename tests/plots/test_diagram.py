import matplotlib.pyplot as plt
import pytest

import jaxepi as je
from jaxepi._plots.diagram import plot_model
from jaxepi._plots.diagram_arrows import arrows
from jaxepi._plots.diagram_layout import layout


def test_arrows_of_a_step_are_the_moves_of_the_paper():
    found = arrows(je.models.tb_immigration(1))
    moves = "L-D D-L D-B D-D0 B-D B-B0 D0-L D0-B0 B0-D0"
    inner = {f"{a.source}-{a.target}" for a in found if a.source and a.target and not a.infection}
    assert inner == set(moves.split())
    assert {a[:2] for a in found if a.infection} == {("S", "L"), ("S", "D"), (None, "L")}
    assert {a.target for a in found if not a.source} == {"S", "L"}
    assert len([a for a in found if not a.target]) == 6


def test_a_chain_runs_left_to_right():
    assert layout(4, {(0, 1), (1, 2), (2, 3)}).tolist() == [0, 1, 2, 3]


def test_every_name_is_drawn_as_text_inside_the_figure():
    model = je.Model(
        ["P", "P2", "Alone"],
        flows={
            "$x^$": je.Reaction({"P": -2, "P2": 1}, 1),
            "a rather long name for a return": je.Flow("P2", "P", 1),
            "arrival from elsewhere": je.Inflow("P", 1),
            "travel": je.Migration("P2", "patch", 1),
        },
        axes={"patch": 3},
        name="Cost in $ and $",
    )
    figure = plot_model(model)
    figure.canvas.draw()
    texts = figure.axes[0].texts
    shown = {text.get_text().replace("\\$", "$") for text in texts}
    assert shown >= {*model.compartments, *model.flows, model.name}
    for text in texts:
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())
    plt.close(figure)


def test_too_many_boxes_are_refused():
    with pytest.raises(je.InputError, match="axes="):
        plot_model(je.Model([f"X{i}" for i in range(201)]))
