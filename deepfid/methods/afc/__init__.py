"""Approximate fiducial computation: the paper's Algorithm 1 is in `rejection`."""
