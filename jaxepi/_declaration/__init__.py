"""The declaration of a model, from which every engine, analysis and fit is derived."""

from jaxepi._declaration.by import By
from jaxepi._declaration.contacts import reciprocal_contacts
from jaxepi._declaration.flows import Flow, Infection, Inflow
from jaxepi._declaration.impulse import Impulse
from jaxepi._declaration.model import Model
from jaxepi._declaration.movement import Ageing, Migration
from jaxepi._declaration.reaction import Reaction
from jaxepi._declaration.schedules import Interpolated, Piecewise
from jaxepi._declaration.step_model import StepModel
from jaxepi._declaration.system import AbstractModel
from jaxepi._declaration.transmission import Transmission
from jaxepi._declaration.triggers import Switch, Trigger

__all__ = [
    "AbstractModel",
    "Ageing",
    "By",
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
    "Switch",
    "Transmission",
    "Trigger",
    "reciprocal_contacts",
]
