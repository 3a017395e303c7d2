"""Adaptive integration of an ODE by diffrax's solvers, with error control of its derivatives."""
