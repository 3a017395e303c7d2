"""Reproduction numbers, equilibria and the stationary distribution, derived from a model."""

from jaxepi._analysis.at_equilibrium import AtEquilibrium
from jaxepi._analysis.bifurcation_diagram import bifurcation
from jaxepi._analysis.equilibria import equilibrium
from jaxepi._analysis.ornstein_uhlenbeck import stationary
from jaxepi._analysis.reproduction import effective_r, next_generation, r0

__all__ = [
    "AtEquilibrium",
    "bifurcation",
    "effective_r",
    "equilibrium",
    "next_generation",
    "r0",
    "stationary",
]
