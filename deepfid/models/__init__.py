"""`Model`: the function x = f(z, theta), its parameters, noise and derivatives; the paper's three models."""
