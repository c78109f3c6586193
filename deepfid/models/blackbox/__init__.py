"""Simulators that draw their own noise."""
