"""Likelihoods: of a deterministic path, by the Kalman filter and by the particle filter."""
