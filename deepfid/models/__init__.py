"""How the data arise: a generating function, its noise and its parameters."""
