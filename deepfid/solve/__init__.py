"""From data back to noise and parameters: least squares, the likelihood and the peak of the density."""
