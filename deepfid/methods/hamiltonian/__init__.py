"""Hamiltonian Monte Carlo: one warm-up, transition and verdict for the dynamics of every sampler."""
