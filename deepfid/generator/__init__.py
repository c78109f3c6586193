"""The generating function x = f(z, theta): its parameters, noise, derivatives and traits."""
