"""Redraw the flow diagrams of these pages: python docs/models/draw.py"""

from pathlib import Path

import jaxepi as je
from jaxepi._plots.diagram import plot_model

NAMES = [
    "sir",
    "seir",
    "hiv_stages",
    "hiv_behaviour",
    "hiv_two_sex",
    "hiv_mobility",
    "hiv_risk_groups",
    "tb_immigration",
    "hiv_regions",
]

for name in NAMES:
    model = je.models.tb_immigration(2) if name == "tb_immigration" else getattr(je.models, name)()
    plot_model(model).savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)
