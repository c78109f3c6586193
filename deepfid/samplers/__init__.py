"""Ways to draw parameters for a batch of data sets."""
