"""Observation models: how data relate to a model's path."""
