"""Engines that draw no random numbers: the ODE, the mean field and linear noise."""
