"""Engines: each turns a declaration into paths, behind the entry point `simulate`."""
