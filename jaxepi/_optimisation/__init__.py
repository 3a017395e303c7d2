"""Choosing interventions by optimal control."""
