"""Reading a model from a file in the Systems Biology Markup Language."""

from jaxepi._sbml.reader import read_sbml

__all__ = ["read_sbml"]
