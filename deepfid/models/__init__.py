"""How data arise: the generating function, its parameters and its noise."""
