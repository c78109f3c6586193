"""Importance sampling for every kernel: `stages.py` drives it, on a `Target`, with fitted proposals."""
