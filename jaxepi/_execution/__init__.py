"""Spreading a job over devices and processes, and resuming it from a checkpoint."""
