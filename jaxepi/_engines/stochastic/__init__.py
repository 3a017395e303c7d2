"""Engines that sample paths, event by event or in fixed steps."""
