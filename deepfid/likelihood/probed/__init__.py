"""Likelihoods of users' simulators, whose structure the probe has found."""
