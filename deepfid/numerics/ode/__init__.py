"""Ordinary differential equations, for many trajectories at once."""
