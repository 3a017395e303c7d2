"""Engines: each turns a declaration into paths, behind the one verb `simulate`."""
