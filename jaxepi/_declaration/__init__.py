"""The declaration of a model, from which every engine, analysis and fit is derived."""

from jaxepi._declaration.flows import Flow, Infection, Inflow, Migration, Reaction
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.model import Model
from jaxepi._declaration.schedules import Interpolated, Piecewise
from jaxepi._declaration.step_model import StepModel
from jaxepi._declaration.system import AbstractModel

__all__ = [
    "AbstractModel",
    "Flow",
    "Impulse",
    "Infection",
    "Inflow",
    "Interpolated",
    "Migration",
    "Model",
    "Piecewise",
    "Reaction",
    "StepModel",
]
