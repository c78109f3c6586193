"""Generalized fiducial inference from a data-generating function."""
