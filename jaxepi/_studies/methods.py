"""Engines, likelihoods and fit methods by name, with the arguments that they take in Python."""

from collections.abc import Sequence
from typing import Any

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._studies.fields import spelt_as
from jaxepi._studies.model_source import call
from jaxepi._studies.schema import Named

ENGINES = ("ODE", "MeanField", "LinearNoise", "Gillespie", "TauLeap", "ChainBinomial", "Diffusion")
LIKELIHOODS = ("ODE", "MeanField", "LinearNoise", "ParticleFilter")
FIT_METHODS = ("NUTS", "MAP", "Laplace", "SVI", "PMMH", "IF2")


def known_name(name: str, choices: Sequence[str]) -> str:
    """The choice that a name means, whatever its case and hyphens."""
    if found := spelt_as(name, choices):
        return found
    raise unknown("method", name, choices)


def build_method(named: Named, choices: Sequence[str], **more: Any) -> Any:
    """The method that a study names. An argument called `engine` is itself a method."""
    name = known_name(named.name, choices)
    options = {**(named.model_extra or {}), **more}
    if "engine" in options:
        engine = options["engine"]
        if not isinstance(engine.get("name") if isinstance(engine, dict) else engine, str):
            raise InputError('engine must be like "Gillespie" or { name = "TauLeap", dt = 0.1 }.')
        options["engine"] = build_method(Named.model_validate(engine), ENGINES)
    return call(getattr(jaxepi, name), options, name)
