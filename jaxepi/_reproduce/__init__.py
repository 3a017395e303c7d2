"""The five papers' tables and figures, recomputed and set beside what they print."""

from jaxepi._reproduce.papers import PAPERS, reproduce
from jaxepi._reproduce.results import Reproduction

__all__ = ["PAPERS", "Reproduction", "reproduce"]
