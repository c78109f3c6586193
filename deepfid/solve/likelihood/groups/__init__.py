"""Integrals over the effects of each group."""
